"""Gaussian process regression (Kriging), and a Gaussian process classifier.

A fit passes through the folders in this order:

1. `kriging.py` has the settings, and checks the arguments of `Kriging.fit`.
2. `data/` turns the observations into the linear system that the likelihood is of.
3. `fitting/` finds the hyperparameters of one of the `kernels/`, the warp and the noise.
4. `posterior/` predicts at those hyperparameters, and `jumps/` mixes two such posteriors.
5. `model.py` is what a user gets back, and `archive.py` is its file.
"""
