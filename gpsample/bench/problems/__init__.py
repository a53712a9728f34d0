"""Test problems with known optima.

Comparison folders of releases up to 0.3.0 know a built-in problem by a hash of its `describe`,
which spells out the names of its functions, private ones too, and their bound arguments. Renaming
one of those would orphan the runs in such a folder.
"""
