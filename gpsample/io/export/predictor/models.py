"""The mean, the std, the median and the 95% interval at one point, for each kind of model."""

import operator
from functools import cache, reduce, singledispatch
from typing import Any

import torch

from gpsample.core import InputError
from gpsample.engine.adapters.rational import Ratio
from gpsample.engine.adapters.unbatched import Unbatched
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.jumps.branched import AT_RUN, SURE, Branched
from gpsample.engine.gp.posterior.exact import Exact
from gpsample.engine.gp.posterior.window import Windowed
from gpsample.engine.models.averaged import Averaged
from gpsample.engine.models.units import InUnits
from gpsample.engine.models.warped import Warped
from gpsample.io.export.graph import Node, constant_at, join, node, squared_distances, where
from gpsample.io.export.predictor import derived
from gpsample.io.export.predictor.classifier import Latent
from gpsample.io.export.predictor.distributions import (
    Distribution,
    Mixture,
    Normal,
    Skewed,
    untransformed,
)
from gpsample.io.export.predictor.inputs import Query
from gpsample.io.export.predictor.kernels import correlations, prior_variance, trend_terms
from gpsample.outputs.composite import Composite
from gpsample.outputs.curve_model import CurveModel
from gpsample.transfer.informed import WithPrior
from gpsample_kernels.floors import LEAST_VARIANCE

_FOREIGN = "its model is not one of gpsample's own; use Kriging as the surrogate"


@singledispatch
def moments(model: Any, x: Node, query: Query) -> Distribution:
    """Return what one batch entry of a `model` predicts at `x` [1, a], the point of the `query`.

    Each kind of model registers its own formulas below.

    Raises:
        InputError: With the reason, if the model cannot be written out.
    """
    raise InputError(_FOREIGN)


@moments.register
def _in_units(model: InUnits, x: Node, query: Query) -> Distribution:
    return moments(model.in_cube, x, query)


@moments.register
def _windowed(model: Windowed, x: Node, query: Query) -> Distribution:
    raise InputError(
        "its model solves for a moving window at every point; fit one with window=None, or "
        "--window 0, to fewer samples if need be"
    )


@moments.register
def _exact(model: Exact, x: Node, query: Query) -> Distribution:
    """The formulas of `ExactPredictor`, without the samples that are masked."""
    predictor = model.predictor
    solution = model.solution
    used = predictor.mask
    if used is None:
        used = torch.ones_like(solution.weights[:, 0], dtype=torch.bool)
    level = _level(model, x, query)
    rows = predictor.rows[used]
    cross = correlations(predictor.family, predictor.theta, rows, x, level).transpose()
    terms = trend_terms(predictor.trend, x, level)
    standardised = cross.dot(solution.weights[used].mT) + terms.dot(solution.coefficients.mT)
    mean = standardised * predictor.scale + predictor.shift
    if predictor.formula is not None:
        mean = mean + _known_mean(predictor.formula, query)

    @cache
    def std() -> Node:
        white_cross = cross.whiten(solution.factor[used][:, used])
        explained = white_cross.square().reduce()
        trend_error = terms - white_cross.dot(solution.white_terms[used].mT)
        trend_variance = trend_error.whiten(solution.trend_factor).square().reduce()
        prior = prior_variance(predictor.family, predictor.theta, level)
        variance = prior - explained + trend_variance
        return variance.maximum(LEAST_VARIANCE).sqrt() * predictor.sigma

    return Normal(mean, std)


@moments.register
def _averaged(model: Averaged, x: Node, query: Query) -> Distribution:
    """The formulas of `mixed_moments`."""
    count = model.ensemble.batch_shape[-1]
    members = [moments(model.ensemble[index], x, query) for index in range(count)]
    means = join([member.mean for member in members])
    mean = means.reduce() / count

    @cache
    def std() -> Node:
        variances = join([member.std for member in members]).square() + (means - mean).square()
        return (variances.reduce() / count).sqrt()

    return Normal(mean, std)


@moments.register
def _warped(model: Warped, x: Node, query: Query) -> Distribution:
    inner = moments(model.inner, x, query)
    return inner if model.warp.power == 1 else Skewed(inner, model.warp)


@moments.register
def _branched(model: Branched, x: Node, query: Query) -> Distribution:
    first = moments(model.first, x, query)
    if not model.border.found:
        return first
    border = model.border
    point = join([x, _level(model, x, query)]) if model.tasks > 1 else x
    in_cube = (point - border.origin[0]) / border.width[0]
    # At a run it is known which branch the output is on.
    is_at_run = squared_distances(in_cube, border.in_cube(border.x)) < AT_RUN
    latent = Latent(border.classifier, in_cube, pin=is_at_run.dot(SURE * model.sides[None]))
    return Mixture(first, moments(model.second, x, query), latent)


@moments.register
def _with_prior(model: WithPrior, x: Node, query: Query) -> Distribution:
    """The inner model, plus the weighted predictions of the related studies that it trusts."""
    distribution = untransformed(moments(model.inner, x, query))
    prior = model.mean
    sources = prior.models
    for index in prior.weights.nonzero()[:, 0].tolist():
        # A source is asked at the middle of any input that it lacks, and has others of its own.
        point = where(node(sources.has[index]), x + prior.shifts[index], 0.5)
        other_inputs = sources.others[index]
        if other_inputs.numel():
            point = join([point, constant_at(x, other_inputs)])
        source = moments(sources.model[index], point, query)
        borrowed = source.centre if isinstance(source, Skewed) else source.mean
        distribution = distribution.shifted(borrowed * prior.weights[index])
    return distribution


@moments.register
def _unbatched(model: Unbatched, x: Node, query: Query) -> Distribution:
    """A ratio of Chebyshev series, with the std of Kriging on the same samples."""
    ratio = model.native
    if not isinstance(ratio, Ratio):
        raise InputError(_FOREIGN)
    terms = _chebyshev_terms(ratio, x)
    numerator = terms.dot(ratio.numerator)
    denominator = terms[range(len(ratio.denominator))].dot(ratio.denominator)

    @cache
    def std() -> Node:
        return moments(model.entries.item().kriging, x, query).std

    return Normal(ratio.shift + ratio.scale * (numerator / denominator), std)


@moments.register
def _curve(model: CurveModel, x: Node, query: Query) -> Distribution:
    """The centre, plus each vector of the basis times its independent component."""
    components = [moments(model.components[index], x, query) for index in range(model.rank)]
    vectors = model.basis.vectors[0].mT
    centre = model.basis.centre[0]

    @cache
    def std() -> Node:
        variance = join([component.std for component in components]).square().dot(vectors.square())
        truncated = model.basis.truncation[0].square().expand_as(centre)
        return (variance + truncated).sqrt()

    mean = join([component.mean for component in components]).dot(vectors) + centre
    return Normal(mean, std)


@moments.register
def _composite(model: Composite, x: Node, query: Query) -> Distribution:
    """The moments of a derived number, over those of the model's fixed draws that define it."""
    draws = _draws_of(model, x, query).of(model.names[0]).transpose()
    is_defined = draws.isfinite()
    count = is_defined.reduce()
    mean = where(is_defined, draws, 0).reduce() / count
    variance = where(is_defined, draws - mean, 0).square().reduce() / count
    return Normal(mean, variance.sqrt)


def _draws_of(model: Composite, x: Node, query: Query) -> derived.Draws:
    """Return the draws of the components, which all the derived numbers of a study share."""
    key = model.inner, model.count
    if key not in query.shared:
        rank = model.inner.batch_shape[0]
        components = [moments(model.inner[index, 0], x, query) for index in range(rank)]
        means = join([component.mean for component in components])
        stds = join([component.std for component in components])
        query.shared[key] = derived.Draws(model.reduction, means + stds * model.normal, query)
    return query.shared[key]


def _chebyshev_terms(ratio: Ratio, x: Node) -> Node:
    """Return the terms [1, t] of a `ratio`: products of a Chebyshev polynomial in each input."""
    dim = x.shape[1]
    scaled = 2 * (x - ratio.low) / ratio.width - 1
    by_order = [0 * x + 1, scaled]
    while len(by_order) <= ratio.orders.max():
        by_order.append(2 * scaled * by_order[-1] - by_order[-2])
    polynomials = join(by_order)  # that of order k in input i is in column k·d + i
    factors = [polynomials[(ratio.orders[:, i] * dim + i).tolist()] for i in range(dim)]
    return reduce(operator.mul, factors)


def _level(model: Exact | Branched, x: Node, query: Query) -> Node:
    """Return the fidelity [1, 1] that the `query` asks for, which by default is the last."""
    level = query.level
    return constant_at(x, model.tasks - 1) if level is None else level


def _known_mean(mean: MeanFunction, query: Query) -> Node | float:
    """Return the value [1, 1] of the formula that is this output's prior mean; 0 if none is."""

    def leaf(word: float | str) -> Node:
        return query.named[word] if isinstance(word, str) else node(word)

    value: Node | float = 0.0
    for function, is_used in zip(mean.functions, mean.share.bool().tolist(), strict=True):
        if not is_used:
            continue
        formula = getattr(function, "formula", None)
        if formula is None:
            raise InputError(
                "its mean is a Python function; in a study, give that as text, such as "
                'mean="2 * span"'
            )
        value = formula.fold(leaf, derived.elementwise)
    return value
