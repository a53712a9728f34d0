"""The training data of a Gaussian process, in three stages.

1. `Observations` are the r rows that the user gave, checked, and in their own units.
2. `Samples` are the n distinct designs among those, with warped outputs and repeats merged.
3. A `KrigingSystem` is the standardised vector and the trend terms that the likelihood is of. It
   has a row for each design, and one for each known derivative.

A model's file keeps its `Samples` under the names of their fields, so those names must not change.
"""
