"""Noticing gradients that the values contradict, as after a wrong sign or unit."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpsample.models.kriging.fitting import spread_rows
from gpsample.models.kriging.model import KrigingModel

_MOST_SAMPLES, _MOST_CHECKED, _MOST_INPUTS = 300, 60, 50
_STEP = 1e-3  # of the differences, as a share of an input's span
_SURE, _WRONG = 4.0, 0.45  # stds by which, and the share of the slopes by which, they must differ


def disagreement(
    fit: Callable[..., KrigingModel],
    x: Tensor,
    y: Tensor,
    gradients: Tensor,
    names: Sequence[str] = (),
    output: str = "y",
) -> str:
    """A warning for the first batch entry whose `gradients` [..., n, d] seem wrong; or nothing.

    They are held against the slopes of a model of `y` [..., n] alone, in which NaN is no result, in
    each input where that is sure of itself. It takes a few samples for each input before it can be.
    """
    (count, dim), used = x.shape[-2:], y.isfinite()
    if used.sum(-1).min() < dim + 3 or dim > _MOST_INPUTS or not gradients.isfinite().any():
        return ""
    rows = spread_rows(used, min(count, _MOST_SAMPLES))
    x, given = (field.take_along_dim(rows[..., None], -2) for field in (x, gradients))
    model = fit(x, y.gather(-1, rows), mask=used.gather(-1, rows), warn=False)
    given = given[..., :_MOST_CHECKED, :]
    slopes, stds = (
        f.where(given.isfinite(), torch.nan) for f in _slopes(model, x[..., :_MOST_CHECKED, :])
    )
    size, doubt, miss = (f.square().nanmean(-2).sqrt() for f in (slopes, stds, given - slopes))
    ratio = (given * slopes).nansum(-2) / slopes.square().nansum(-2)
    wrong = (size > _SURE * doubt) & (miss > _SURE * doubt) & (miss > _WRONG * size)
    wrong &= given.isfinite().sum(-2) >= 3
    # A model can be sure and wrong of an input that hardly matters.
    effect = size * model.samples.span
    wrong &= effect > 0.1 * effect.nan_to_num(0).amax(-1, keepdim=True)
    if not wrong.any():
        return ""
    *entry, axis = wrong.nonzero()[0].tolist()
    name, count = names[axis] if names else f"input {axis + 1}", int(wrong[(*entry,)].sum())
    return (
        f"The gradients of {output} disagree with its values: in {name} they are about "
        f"{ratio[(*entry, axis)]:.2g} times the slope that the values show"
        f"{f', and {count} inputs are off in all' * (count > 1)}. Check their sign and units."
    )


def _slopes(model: KrigingModel, x: Tensor) -> tuple[Tensor, Tensor]:
    """The model's derivatives [..., m, d] at `x`, and their stds, by central differences."""
    latent, steps = model.latent, _STEP * model.samples.span[..., None, :]
    moves = torch.diag_embed(steps.expand_as(x))
    pairs = torch.stack([x[..., None, :] + moves, x[..., None, :] - moves], -2)
    pairs = pairs.flatten(-4, -3).movedim(-3, 0)  # [md, ..., 2, d]
    mean, covariance = latent.predict_mean(pairs), latent.covariance(pairs)
    variance = covariance[..., 0, 0] + covariance[..., 1, 1] - 2 * covariance[..., 0, 1]
    rise, std = (
        f.movedim(0, -1).view_as(x) for f in (mean[..., 0] - mean[..., 1], variance.abs().sqrt())
    )
    if model.warp is not None:
        steps = steps * model.warp.log_slope(model.predict_mean(x)).exp()[..., None]
    return rise / (2 * steps), std / (2 * steps)
