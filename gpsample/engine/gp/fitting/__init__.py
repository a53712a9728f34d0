"""Estimating the hyperparameters, the warp and the noise."""
