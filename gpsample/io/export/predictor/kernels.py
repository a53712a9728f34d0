"""The correlations of one point with the samples under each kernel, and the terms of the trend."""

import math
from functools import singledispatch

import numpy as np
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data.derivatives import steps_of
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.kernels.autoregressive import Autoregressive
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import GAUSSIAN_OR_MATERN, Kernel, PowerExponential, Radial
from gpsample.engine.gp.kernels.flexible import LARGEST_WARP_EXPONENT, Anova, WarpedAnova
from gpsample.io.export.graph import Node, constant_at, join, node
from gpsample_kernels.arithmetic import Arithmetic
from gpsample_kernels.radial_kernels import KINDS, LARGEST_EXPONENT, RadialKernel

_ON_NODES = Arithmetic(exp=Node.exp, sqrt=Node.sqrt)


def correlations(family: Kernel, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    """Return the correlations [n, 1] of the point `x` [1, d] at this `level` with the `rows`."""
    return _correlations(family.narrowed(theta), theta, rows, x, level)


def radial_derivatives(kernel: RadialKernel, squared: Node, order: int) -> tuple[Node, ...]:
    """Return the correlations at the `squared` distances, and their first `order` derivatives."""
    cutoff = kernel.cutoff(LARGEST_EXPONENT)
    if math.isfinite(cutoff):
        squared = squared.minimum(cutoff)
    return kernel.formula(squared, _ON_NODES, order)


def prior_variance(family: Kernel, theta: Tensor, level: Node) -> Node | float:
    """Return the correlation of a point at this `level` with itself."""
    if isinstance(family, Autoregressive):
        return _loadings(family, theta, level).square().reduce()
    return 1.0


def trend_terms(trend: Trend, x: Node, level: Node) -> Node:
    """Return the terms [1, t] of the `trend` at `x` [1, d]."""
    if trend.levels > 1:
        terms = level > np.arange(trend.levels) - 0.5
    else:
        terms = _polynomial_terms(trend, x)
    return terms if trend.basis is None else terms.dot(trend.basis.mT)


def _polynomial_terms(trend: Trend, x: Node) -> Node:
    scaled = (x - trend.centre) / trend.span
    parts = [constant_at(x, 1)]
    if trend.degree > 0:
        parts.append(scaled)
    if trend.degree == 2:
        first, second = np.triu_indices(x.shape[1])
        parts.append(scaled[first] * scaled[second])
    return join(parts)


@singledispatch
def _correlations(family: Kernel, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    raise InputError("its kernel is your own, and only the built-in ones can be written out")


@_correlations.register
def _radial(family: Radial, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    squared = _steps(theta, rows, x).square().reduce()
    return radial_derivatives(family.function, squared, order=0)[0]


@_correlations.register
def _power(family: PowerExponential, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    exponents = theta[x.shape[1] :]
    total = (_steps(theta, rows, x).abs() ** exponents).reduce()
    return (-total.minimum(LARGEST_EXPONENT)).exp()


@_correlations.register
def _anova(family: Anova, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    groups = WarpedAnova.of(theta)
    bend = groups.nonzero_bend
    unit = groups.span / groups.log_lengthscale.exp() / bend
    exponent = (x - groups.centre) / groups.span * bend
    warped = exponent.minimum(LARGEST_WARP_EXPONENT).expm1() * unit
    steps = warped - groups.warped(rows)[0]
    factors = node(groups.gamma) / (1 + steps.square()).sqrt() + (1 - groups.gamma)
    return factors.reduce("prod")


@_correlations.register
def _enhanced(family: Enhanced, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    """A row with a direction w is a derivative, and has the decay times w·h for the step h."""
    dim = x.shape[1]
    if rows.shape[-1] == dim:
        return correlations(GAUSSIAN_OR_MATERN, theta, rows, x, level)
    steps = _steps(theta, rows[:, :dim], x)
    directions = steps_of(rows) / theta[:dim].exp()
    is_value = (directions == 0).all(-1, keepdim=True)
    value, decay = radial_derivatives(KINDS[int(theta[-1])], steps.square().reduce(), order=1)
    return value * is_value + decay * (steps * directions).reduce()


@_correlations.register
def _levels(family: Autoregressive, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    terms = family.terms(theta)
    samples = rows[:, :-1]
    point_loadings = _loadings(family, theta, level)
    sample_loadings = terms.loadings[rows[:, -1].long()]
    covariances = []
    for index, part in enumerate(family.parts):
        correlation = correlations(part, terms.theta[index], samples, x, level)
        covariances.append(correlation * point_loadings[index] * sample_loadings[:, index, None])
    return sum(covariances[1:], start=covariances[0])


def _loadings(family: Autoregressive, theta: Tensor, level: Node) -> Node:
    """Return the std [1, l] with which this `level` holds the process that each level adds."""
    is_level = level.equals(np.arange(len(family.parts)))
    return is_level.dot(family.terms(theta).loadings.mT)


def _steps(theta: Tensor, samples: Tensor, x: Node) -> Node:
    """Return the steps [n, d] from each of the `samples` to `x`, in lengthscales."""
    centre = samples.mean(0)
    lengthscale = theta[: x.shape[1]].exp()
    return (x - centre) / lengthscale - (samples - centre) / lengthscale
