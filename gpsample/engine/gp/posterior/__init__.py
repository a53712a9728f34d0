"""The Gaussian process at given hyperparameters: exact, or from a moving window."""
