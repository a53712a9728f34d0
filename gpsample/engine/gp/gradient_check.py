"""Noticing gradients that the values contradict, as after a wrong sign or unit.

The letters are n samples, of which m have their gradients checked, and d inputs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import exact_distances, take_rows
from gpsample_kernels.repeatable import median

# These bound the cost of the check.
_MOST_INPUTS = 50
_MOST_SAMPLES = 300  # in the model of the values
_MOST_CHECKED = 40  # samples
_MOST_DERIVATIVES = 400  # at those samples

_STEP = 1e-3  # of the central differences, as a share of an input's span

# An input is suspect if it passes all of these.
_FEWEST_GIVEN = 3  # derivatives in it
_LEAST_STDS = 2.0  # of the model's slopes, by which they differ from 0 and from the given ones
_LEAST_ERROR = 0.35  # as a share of the model's slopes
_LEAST_EFFECT = 0.1  # of the largest; an input that hardly matters may have been switched off

# A suspect input is wrong if it passes either of these.
_LEAST_GAIN = 10.0  # the log-likelihood that rescaling its derivatives gains
_CERTAIN_STD = 0.05  # the model's std as a share of the error, if it has so many samples:
_CERTAIN_SAMPLES_PER_INPUT = 10

# But none is wrong if the given derivatives explain neighbours' values so much better.
_FAR_BETTER = 0.3  # of the error that the rescaled ones leave


class _Comparison(NamedTuple):
    """The given derivatives beside the slopes of a model of the values. Each field is [..., d]."""

    count: Tensor  # type: ignore[assignment]  # of the given derivatives
    slope: Tensor  # the RMS of the model's slopes
    std: Tensor  # the RMS of their stds
    error: Tensor  # the RMS of the differences
    ratio: Tensor  # of the given derivatives to the model's, by least squares

    @classmethod
    def of(cls, model: KrigingModel, x: Tensor, given: Tensor) -> "_Comparison":
        """Return it for the derivatives `given` [..., m, d] at `x`, with NaN for the unknown."""
        is_given = given.isfinite()
        slopes, stds = (field.where(is_given, torch.nan) for field in _slopes(model, x))
        return cls(
            count=is_given.sum(-2),
            slope=_rms(slopes),
            std=_rms(stds),
            error=_rms(given - slopes),
            ratio=(given * slopes).nansum(-2) / slopes.square().nansum(-2),
        )

    def suspects(self, span: Tensor) -> Tensor:
        """Return which inputs [..., d], of this `span`, matter and are clearly off."""
        is_significant = (self.slope > _LEAST_STDS * self.std) & (
            self.error > _LEAST_STDS * self.std
        )
        is_large = self.error > _LEAST_ERROR * self.slope
        effect = self.slope * span
        matters = effect > _LEAST_EFFECT * effect.nan_to_num(0).amax(-1, keepdim=True)
        return is_significant & is_large & matters & (self.count >= _FEWEST_GIVEN)


def disagreement(
    fit: Callable[..., KrigingModel],
    x: Tensor,
    y: Tensor,
    gradients: Tensor,
    names: Sequence[str] = (),
    output: str = "y",
) -> str:
    """Return a warning for the first batch entry whose `gradients` [..., n, d] seem wrong, or "".

    They are held against the slopes of a model of `y` [..., n] alone, in which NaN is no result. As
    that can be sure and wrong, a suspect input's gradients are then rescaled to fit, and that must
    make all the data far likelier. It takes a few samples for each input.
    """
    n, dim = x.shape[-2:]
    used = y.isfinite()
    if used.sum(-1).min() < dim + 3 or dim > _MOST_INPUTS or not gradients.isfinite().any():
        return ""
    rows = strided_rows(used, min(n, _MOST_SAMPLES))
    x = x.take_along_dim(rows[..., None], -2)
    y = y.gather(-1, rows)
    used = used.gather(-1, rows)
    model = fit(x, y, mask=used, warn=False)
    has_many_samples = used.sum(-1, keepdim=True) >= _CERTAIN_SAMPLES_PER_INPUT * dim

    checked = slice(min(_MOST_CHECKED, _MOST_DERIVATIVES // dim))
    x = x[..., checked, :]
    used = used[..., checked]
    given = gradients.take_along_dim(rows[..., checked, None], -2).where(used[..., None], torch.nan)
    comparison = _Comparison.of(model, x, given)
    span = model.record.samples.span
    is_suspect = comparison.suspects(span)
    if not is_suspect.any():
        return ""

    ratio = comparison.ratio
    factor = ratio.where(is_suspect & (ratio != 0), 1)
    both = torch.stack([given, given / factor[..., None, :]])
    y = y[..., checked].expand(both.shape[:-1])
    # A jump steepens a smooth model's slopes, but parts only a few pairs of neighbours.
    error, rescaled_error = _neighbour_error(x, y.where(used, torch.nan), both, span)
    is_suspect &= ~(error < _FAR_BETTER * rescaled_error)[..., None]
    as_given, rescaled = fit(x, y, mask=used, gradients=both, warn=False).log_likelihood
    log_jacobian = (comparison.count * factor.abs().log()).sum(-1)
    gain = rescaled - log_jacobian - as_given
    rescaling_helps = (gain[..., None] > _LEAST_GAIN) & ((ratio - 1).abs() > _LEAST_ERROR)

    is_precise = comparison.std < _CERTAIN_STD * comparison.error.minimum(comparison.slope)
    is_wrong = is_suspect & (rescaling_helps | (is_precise & has_many_samples))
    return _warning(is_wrong, ratio, names, output) if is_wrong.any() else ""


def _neighbour_error(x: Tensor, y: Tensor, gradients: Tensor, span: Tensor) -> Tensor:
    """The median error [...] of the trapezoid rule, from each sample to its nearest neighbour."""
    x = x.expand_as(gradients)
    scaled = x / span[..., None, :]
    distances = exact_distances(scaled, scaled)
    nearest = distances.where((distances > 0) & y.isfinite()[..., None, :], torch.inf).argmin(-1)
    slopes = (gradients + take_rows(gradients, nearest)).nan_to_num(0) / 2
    predicted = (slopes * (take_rows(x, nearest) - x)).sum(-1)
    return median((y.gather(-1, nearest) - y - predicted).abs())


def _warning(is_wrong: Tensor, ratio: Tensor, names: Sequence[str], output: str) -> str:
    """The words for the first input that `is_wrong` [..., d]."""
    first = tuple(is_wrong.nonzero()[0].tolist())
    axis = first[-1]
    name = names[axis] if names else f"input {axis + 1}"
    count = int(is_wrong[first[:-1]].sum())
    others = f", and {count} inputs are off in all" if count > 1 else ""
    return (
        f"The gradients of {output} disagree with its values: in {name} they are about "
        f"{ratio[first]:.2g} times the slope that the values show{others}. They are left out; "
        "check their sign and units."
    )


def _slopes(model: KrigingModel, x: Tensor) -> tuple[Tensor, Tensor]:
    """The model's derivatives [..., m, d] at `x`, and their stds, by central differences."""
    steps = _STEP * model.record.samples.span[..., None, :]
    moves = torch.diag_embed(steps.expand_as(x))
    pairs = torch.stack([x[..., None, :] + moves, x[..., None, :] - moves], -2)
    pairs = pairs.flatten(-4, -3).movedim(-3, 0)  # [m·d, ..., 2, d]
    mean = model.latent.predict_mean(pairs)
    covariance = model.latent.covariance(pairs)
    variance = covariance[..., 0, 0] + covariance[..., 1, 1] - 2 * covariance[..., 0, 1]
    rise = (mean[..., 0] - mean[..., 1]).movedim(0, -1).view_as(x)
    std = variance.abs().sqrt().movedim(0, -1).view_as(x)
    if model.warp is not None:  # by the chain rule, from the latent function to the output
        steps = steps * model.warp.log_slope(model.predict_median(x)).exp()[..., None]
    return rise / (2 * steps), std / (2 * steps)


def _rms(values: Tensor) -> Tensor:
    """The root mean square [..., d] of `values` [..., m, d], leaving out NaN."""
    return values.square().nanmean(-2).sqrt()
