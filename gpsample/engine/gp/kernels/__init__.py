"""The kernels of a Gaussian process, and the parameters that each has to fit."""
