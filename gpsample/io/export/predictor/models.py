"""The mean, the std, the median and the 95% interval at one point, for each kind of model."""

from functools import cache, singledispatch
from typing import Any

import numpy as np
import torch

from gpsample.core import InputError
from gpsample.engine.adapters.rational import Ratio
from gpsample.engine.adapters.unbatched import Unbatched
from gpsample.engine.gp.data.known import MeanFunction
from gpsample.engine.gp.jumps.branched import AT_RUN, SURE, Branched
from gpsample.engine.gp.posterior.exact import Exact
from gpsample.engine.gp.posterior.window import Windowed
from gpsample.engine.models.units import InUnits
from gpsample.engine.models.warped import Warped
from gpsample.io.export.graph import Node, join, node, where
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
from gpsample_kernels.gls import LEAST_VARIANCE


@singledispatch
def moments(model: Any, x: Node, query: Query) -> Distribution:
    """What one batch entry of a `model` predicts at `x` [1, a], which stands for the `query`.

    It raises an `InputError` with the reason, if the model cannot be written out.
    """
    raise InputError("its model is not one of gpsample's own; use Kriging as the surrogate")


@moments.register
def _in_units(model: InUnits, x: Node, query: Query) -> Distribution:
    return moments(model.inner, x, query)


@moments.register
def _windowed(model: Windowed, x: Node, query: Query) -> Distribution:
    raise InputError(
        "its model solves for a moving window at every point; fit one with window=None, or "
        "--window 0, to fewer samples if need be"
    )


@moments.register
def _exact(model: Exact, x: Node, query: Query) -> Distribution:
    """The formulas of `ExactPredictor`, without the samples that are masked."""
    own, fit = model.predictor, model.solution
    kept = torch.ones_like(fit.weights[:, 0], dtype=torch.bool) if own.mask is None else own.mask
    level = _level(model, x, query)
    cross = correlations(own.family, own.theta, own.rows[kept], x, level).transpose()
    terms = trend_terms(own.trend, x, level)
    kriged = cross.dot(fit.weights[kept].mT) + terms.dot(fit.coefficients.mT)
    mean = kriged * own.scale + own.shift

    @cache
    def std() -> Node:
        explained = cross.whiten(fit.factor[kept][:, kept])
        uncertain = (terms - explained.dot(fit.white_terms[kept].mT)).whiten(fit.trend_factor)
        left = prior_variance(own.family, own.theta, level) - explained.square().reduce()
        return (left + uncertain.square().reduce()).maximum(LEAST_VARIANCE).sqrt() * own.sigma

    return Normal(mean if own.formula is None else mean + _known(own.formula, query), std)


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
    at_run = (in_cube - border.in_cube(border.x)).square().reduce().transpose() < AT_RUN
    latent = Latent(border.classifier, in_cube, at_run.dot(SURE * model.sides[None]))
    return Mixture(first, moments(model.second, x, query), latent)


@moments.register
def _with_prior(model: WithPrior, x: Node, query: Query) -> Distribution:
    found = untransformed(moments(model.inner, x, query))
    sources = model.mean.models
    for index in model.mean.weights.nonzero()[:, 0].tolist():
        at = where(node(sources.has[index]), x + model.mean.shifts[index], 0.5)
        at = join([at, 0 * x[0] + others]) if (others := sources.others[index]).numel() else at
        source = moments(sources.model[index], at, query)
        borrowed = source.centre if isinstance(source, Skewed) else source.mean
        found = found.shifted(borrowed * model.mean.weights[index])
    return found


@moments.register
def _unbatched(model: Unbatched, x: Node, query: Query) -> Distribution:
    """A ratio of Chebyshev series, with the std of Kriging on the same samples."""
    if not isinstance(ratio := model.native, Ratio):
        return moments(None, x, query)
    scaled, dim = 2 * (x - ratio.low) / ratio.width - 1, x.shape[1]
    each = [0 * x + 1, scaled]
    while len(each) <= ratio.orders.max():
        each.append(2 * scaled * each[-1] - each[-2])
    first, *rest = (join(each)[(ratio.orders[:, i] * dim + i).tolist()] for i in range(dim))
    for factor in rest:
        first = first * factor
    quotient = first.dot(ratio.numerator) / first[range(len(ratio.denominator))].dot(
        ratio.denominator
    )
    std = cache(lambda: moments(model.entries.item().kriging, x, query).std)
    return Normal(ratio.shift + ratio.scale * quotient, std)


@moments.register
def _curve(model: CurveModel, x: Node, query: Query) -> Distribution:
    parts = [moments(model.components[index], x, query) for index in range(model.rank)]
    vectors, centre = model.basis.vectors[0].mT, model.basis.centre[0]

    @cache
    def std() -> Node:
        variance = join([part.std for part in parts]).square().dot(vectors.square())
        return (variance + (model.basis.truncation[0].square() + 0 * centre)).sqrt()

    return Normal(join([part.mean for part in parts]).dot(vectors) + centre, std)


@moments.register
def _composite(model: Composite, x: Node, query: Query) -> Distribution:
    """The moments of a derived number over the model's fixed draws of the components."""
    key = model.inner, model.count  # which all the derived numbers of a study have in common
    if key not in query.shared:
        count = model.inner.batch_shape[0]
        parts = [moments(model.inner[index, 0], x, query) for index in range(count)]
        means = join([part.mean for part in parts])
        stds = join([part.std for part in parts])
        query.shared[key] = derived.Draws(model.reduction, means + stds * model.normal, query)
    draws = query.shared[key].of(model.names[0]).transpose()
    known = draws.isfinite()
    mean = where(known, draws, 0).reduce() / known.reduce()
    variance = where(known, draws - mean, 0).square().reduce() / known.reduce()
    return Normal(mean, variance.sqrt)


def _level(model: Exact | Branched, x: Node, query: Query) -> Node:
    """The fidelity that the `query` asks for, which by default is the last."""
    return query.level or 0 * x[0] + (model.tasks - 1)


def _known(mean: MeanFunction, query: Query) -> Node | float:
    found: Node | float = 0.0
    for function in np.array(mean.functions, object)[mean.share.bool().cpu().numpy()]:
        if (formula := getattr(function, "formula", None)) is None:
            raise InputError(
                "its mean is a Python function; in a study, give that as text, such as "
                'mean="2 * span"'
            )
        found = formula.fold(
            lambda k: query.named[k] if isinstance(k, str) else node(k), derived.plain
        )
    return found
