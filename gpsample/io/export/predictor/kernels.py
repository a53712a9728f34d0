"""The correlations of one point with the samples under each kernel, and the terms of the trend."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.data import Trend
from gpsample.engine.gp.data.derivatives import steps_of
from gpsample.engine.gp.kernels import FAMILIES, Anova, Enhanced, Kernel
from gpsample.engine.gp.kernels.autoregressive import Autoregressive
from gpsample.engine.gp.kernels.families import PowerExponential, Radial
from gpsample.io.export.graph import Node, join, node
from gpsample_kernels.profiles import LARGEST_EXPONENT


def _decay(exponent: Node) -> Node:
    return (-exponent.minimum(LARGEST_EXPONENT)).exp()


def _matern(squared: Node, degrees: int) -> Node:
    s = (degrees * squared).sqrt().minimum(LARGEST_EXPONENT)
    return (1 + s + s.square() * (1 / 3) if degrees == 5 else 1 + s) * (-s).exp()


_PROFILES: dict[str, Callable[[Node], Node]] = {
    "gaussian": lambda squared: _decay(0.5 * squared),
    "matern52": lambda squared: _matern(squared, 5),
    "matern32": lambda squared: _matern(squared, 3),
    "exponential": lambda squared: _decay(squared.sqrt()),
    "rational": lambda squared: 1 / (1 + squared).sqrt(),
}


def correlations(family: Kernel, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    """The correlations [n, 1] of the point `x` [1, d] at this `level` with the kernel's `rows`."""
    return _correlations(family.narrowed(theta), theta, rows, x, level)


def prior_variance(family: Kernel, theta: Tensor, level: Node) -> Node | float:
    """The correlation of a point at this `level` with itself."""
    if isinstance(family, Autoregressive):
        return _loadings(family, theta, level).square().reduce()
    return 1.0


def trend_terms(trend: Trend, x: Node, level: Node) -> Node:
    """The terms [1, t] of the `trend` at `x` [1, d]."""
    if trend.levels > 1:
        terms = level > np.arange(trend.levels) - 0.5
    else:
        parts, scaled = [0 * x[0] + 1], (x - trend.centre) / trend.span
        first, second = np.triu_indices(x.shape[1] * (trend.degree == 2))
        parts += [scaled] * (trend.degree > 0)
        terms = join([*parts, scaled[first] * scaled[second]] if len(first) else parts)
    return terms if trend.basis is None else terms.dot(trend.basis.mT)


@singledispatch
def _correlations(family: Kernel, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    raise InputError("its kernel is your own, and only the built-in ones can be written out")


@_correlations.register
def _radial(family: Radial, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    return _PROFILES[family.name](_steps(theta, rows, x).square().reduce())


@_correlations.register
def _power(family: PowerExponential, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    return _decay((_steps(theta, rows, x).abs() ** theta[x.shape[1] :]).reduce())


@_correlations.register
def _anova(family: Anova, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    log_length, bend, logit, centre, span = theta[:-1].chunk(5)
    bend, gamma = bend.where(bend.abs() > 1e-5, 1e-5), logit.sigmoid()
    unit = span / log_length.exp() / bend
    samples = ((rows - centre) / span * bend).clamp_max(50).expm1() * unit
    steps = ((x - centre) / span * bend).minimum(50).expm1() * unit - samples
    return (node(gamma) / (1 + steps.square()).sqrt() + (1 - gamma)).reduce("prod")


@_correlations.register
def _enhanced(family: Enhanced, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    """A row with a direction w is a derivative, and has −k′(r)/r · w·h for the step h to it."""
    if rows.shape[-1] == (dim := x.shape[1]):
        return correlations(FAMILIES["auto"], theta, rows, x, level)
    steps, directions = _steps(theta, rows[:, :dim], x), steps_of(rows) / theta[:dim].exp()
    squared, along = steps.square().reduce(), (steps * directions).reduce()
    is_value = (directions == 0).all(-1, keepdim=True)
    if theta[-1] == 0:
        return _PROFILES["gaussian"](squared) * (along + is_value)
    s = (5 * squared).sqrt()
    return _matern(squared, 5) * is_value + 5 / 3 * (1 + s) * _decay(s) * along


@_correlations.register
def _levels(family: Autoregressive, theta: Tensor, rows: Tensor, x: Node, level: Node) -> Node:
    terms, ours = family.terms(theta), _loadings(family, theta, level)
    theirs, samples = terms.loadings[rows[:, -1].long()], rows[:, :-1]
    first, *rest = (
        correlations(part, own, samples, x, level) * ours[index] * theirs[:, index, None]
        for index, (part, own) in enumerate(zip(family.parts, terms.theta, strict=True))
    )
    return sum(rest, first)


def _loadings(family: Autoregressive, theta: Tensor, level: Node) -> Node:
    """The std [1, l] with which this `level` holds each level's own process."""
    return level.equals(np.arange(len(family.parts))).dot(family.terms(theta).loadings.mT)


def _steps(theta: Tensor, samples: Tensor, x: Node) -> Node:
    """From each of the `samples` [n, d] to `x`, in lengthscales."""
    centre, lengthscale = samples.mean(0), theta[: x.shape[1]].exp()
    return (x - centre) / lengthscale - (samples - centre) / lengthscale
