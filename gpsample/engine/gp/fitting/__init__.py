"""Estimating the hyperparameters, the warp and the noise.

`fitter.py` has the steps of one fit, and is the place to start. It takes the outputs' warp and
noise from `preprocessing.py`, and the hyperparameters' bounds and prior from `priors.py`. Then
`optimiser.py` runs the multistart search of `search.py` on one of the `objectives.py`.
"""
