"""Noticing gradients that the values contradict, as after a wrong sign or unit."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.subsets import strided_rows

_MOST_SAMPLES, _MOST_CHECKED, _MOST_ROWS, _MOST_INPUTS = 300, 40, 400, 50
_STEP = 1e-3  # of the differences, as a share of an input's span
_STDS, _SHARE = 2.0, 0.35  # stds by which, and the share of the slopes by which, they must differ
_LEAST_GAIN = 10.0  # the log-likelihood that correcting them must gain
_CERTAIN_STD = (
    0.05  # the model's std as a share of the miss, below which no correction need explain it
)


def disagreement(
    fit: Callable[..., KrigingModel],
    x: Tensor,
    y: Tensor,
    gradients: Tensor,
    names: Sequence[str] = (),
    output: str = "y",
) -> str:
    """A warning for the first batch entry whose `gradients` [..., n, d] seem wrong; or nothing.

    They are held against the slopes of a model of `y` [..., n] alone, in which NaN is no result. As
    that can be sure and wrong, a suspect input's gradients are then rescaled to fit, and that must
    make all the data far likelier. It takes a few samples for each input.
    """
    (count, dim), used = x.shape[-2:], y.isfinite()
    if used.sum(-1).min() < dim + 3 or dim > _MOST_INPUTS or not gradients.isfinite().any():
        return ""
    rows = strided_rows(used, min(count, _MOST_SAMPLES))
    x, given = (field.take_along_dim(rows[..., None], -2) for field in (x, gradients))
    y, used = y.gather(-1, rows), used.gather(-1, rows)
    model, few = fit(x, y, mask=used, warn=False), min(_MOST_CHECKED, _MOST_ROWS // dim)
    given = given[..., :few, :].where(used[..., :few, None], torch.nan)
    slopes, stds = (f.where(given.isfinite(), torch.nan) for f in _slopes(model, x[..., :few, :]))
    size, std, miss = (f.square().nanmean(-2).sqrt() for f in (slopes, stds, given - slopes))
    ratio = (given * slopes).nansum(-2) / slopes.square().nansum(-2)
    counts = given.isfinite().sum(-2)
    wrong = (size > _STDS * std) & (miss > _STDS * std) & (miss > _SHARE * size) & (counts >= 3)
    effect = size * model.samples.span  # one that hardly matters may have been switched off
    if not (wrong := wrong & (effect > 0.1 * effect.nan_to_num(0).amax(-1, keepdim=True))).any():
        return ""
    factor = ratio.where(wrong & (ratio != 0), 1)
    both = torch.stack([given, given / factor[..., None, :]])
    told = x[..., :few, :], y[..., :few].expand(both.shape[:-1])
    before, after = fit(*told, mask=used[..., :few], gradients=both, warn=False).log_likelihood
    gain = after - (counts * factor.abs().log()).sum(-1) - before
    certain = (std < _CERTAIN_STD * miss.minimum(size)) & (used.sum(-1, keepdim=True) >= 10 * dim)
    rescaled = (gain[..., None] > _LEAST_GAIN) & ((ratio - 1).abs() > _SHARE)
    if not (wrong := wrong & (certain | rescaled)).any():
        return ""
    *entry, axis = wrong.nonzero()[0].tolist()
    name, count = names[axis] if names else f"input {axis + 1}", int(wrong[(*entry,)].sum())
    return (
        f"The gradients of {output} disagree with its values: in {name} they are about "
        f"{ratio[(*entry, axis)]:.2g} times the slope that the values show"
        f"{f', and {count} inputs are off in all' * (count > 1)}. They are left out; check their "
        "sign and units."
    )


def _slopes(model: KrigingModel, x: Tensor) -> tuple[Tensor, Tensor]:
    """The model's derivatives [..., m, d] at `x`, and their stds, by central differences."""
    latent, steps = model.latent, _STEP * model.samples.span[..., None, :]
    moves = torch.diag_embed(steps.expand_as(x))
    pairs = torch.stack([x[..., None, :] + moves, x[..., None, :] - moves], -2)
    pairs = pairs.flatten(-4, -3).movedim(-3, 0)  # [md, ..., 2, d]
    mean, covariance = latent.predict_mean(pairs), latent.covariance(pairs)
    variance = covariance[..., 0, 0] + covariance[..., 1, 1] - 2 * covariance[..., 0, 1]
    differences = mean[..., 0] - mean[..., 1], variance.abs().sqrt()
    rise, std = (field.movedim(0, -1).view_as(x) for field in differences)
    if model.warp is not None:
        steps = steps * model.warp.log_slope(model.predict_median(x)).exp()[..., None]
    return rise / (2 * steps), std / (2 * steps)
