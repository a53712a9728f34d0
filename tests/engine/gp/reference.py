"""Kriging in slow, obvious NumPy, straight from the textbook formulas."""

import itertools
import math

import numpy as np


def correlation(kernel, h, exponent=None):
    r = math.sqrt(sum(h**2))
    if kernel == "power-exponential":
        return math.exp(-sum(abs(h) ** exponent))
    return {
        "gaussian": math.exp(-(r**2) / 2),
        "matern52": (1 + 5**0.5 * r + 5 * r**2 / 3) * math.exp(-(5**0.5) * r),
        "matern32": (1 + 3**0.5 * r) * math.exp(-(3**0.5) * r),
        "exponential": math.exp(-r),
    }[kernel]


def terms(x, trend):
    degree = ["constant", "linear", "quadratic"].index(trend)
    products = [
        inputs
        for size in range(degree + 1)
        for inputs in itertools.combinations_with_replacement(range(x.shape[1]), size)
    ]
    return np.array([[math.prod(row[list(inputs)]) for inputs in products] for row in x], float)


def krige(x, y, new, kernel, trend, lengthscale, nugget, exponent=None):
    """The mean and covariance at `new`, the log-likelihood and σ²."""

    def matrix(a, b):
        return np.array(
            [[correlation(kernel, (p - q) / lengthscale, exponent) for q in b] for p in a]
        )

    n, big_f, f, r = len(x), terms(x, trend), terms(new, trend), matrix(new, x)
    big_r = matrix(x, x) + nugget * np.eye(n)
    inverse = np.linalg.inv(big_r)
    gram_inverse = np.linalg.inv(big_f.T @ inverse @ big_f)
    beta = gram_inverse @ big_f.T @ inverse @ y
    residual = y - big_f @ beta
    variance = residual @ inverse @ residual / n
    u = f - r @ inverse @ big_f
    covariance = variance * (matrix(new, new) - r @ inverse @ r.T + u @ gram_inverse @ u.T)
    likelihood = -(n * math.log(2 * math.pi * variance) + np.linalg.slogdet(big_r)[1] + n) / 2
    return f @ beta + r @ inverse @ residual, covariance, likelihood, variance
