"""The labels s, of 0 or 1, that best explain results as a smooth function plus a step.

With the precision Q of a smooth kernel, the labels leave the misfit yᵀQy − (sᵀQy)²/(sᵀQs). A prior
favours a short border, by the cut sᵀLs in a graph of neighbours whose Laplacian is L. The search
takes the best thresholds along some directions, and improves them label by label. The letters are
e batch entries, v kernels, r directions and n samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.likelihood import profiled
from gpsample_kernels.loops import labels
from gpsample_kernels.native.host import Target
from gpsample_kernels.native.targets import target_for
from gpsample_kernels.streams import Stream
from gpsample_kernels.transfers import upload


class StepModels(NamedTuple):
    """All that the likelihood of labels needs, under each of v kernels."""

    precision: Tensor  # Q [e, v, n, n], with zeros for the samples that are left out
    half_log_det: Tensor  # [e, v], of each kernel's matrix
    laplacian: Tensor  # L [e, n, n]
    y: Tensor  # [e, n]
    sample_count: Tensor  # [e]


def likeliest_labels(
    models: StepModels, projections: Tensor, guess: Tensor, target: Target | None = None
) -> tuple[Tensor, Tensor]:
    """Return the best labels [e, n] found under any kernel, and the log-posterior [e] they gain.

    Args:
        projections: Values [e, r, n], of which a threshold may part the samples; r is at least 4.
        guess: Labels [e, n] to start from as well.
        target: Where the search runs; by default on the models' device, if it can.
    """
    y = models.y
    target = target or target_for(y.device, exercise)
    weights = (models.precision @ y[:, None, :, None])[..., 0]
    misfit = (weights * y[:, None]).sum(-1)
    kernels = misfit.numel()
    count = y.shape[-1]

    def moved(values: Tensor, *shape: int) -> Tensor:
        return values.to(target.device).reshape(-1, *shape).contiguous()

    def room(*shape: int) -> Tensor:
        return y.new_empty(kernels, *shape, device=target.device)

    state = labels.LabelSearch(
        precision=moved(models.precision, count, count),
        weights=moved(weights, count),
        misfit=moved(misfit),
        laplacian=moved(models.laplacian, count, count),
        sample_count=moved(models.sample_count),
        orders=moved(projections.argsort(stable=True), count),
        guess=moved(guess.to(y), count),
        labels=room(labels.CANDIDATES, count),
        scores=room(labels.CANDIDATES),
        thresholds=room(2, projections.shape[1]),
        sums=room(3, count),
    )
    target.run(labels.search, kernels, target.hold(state))

    scores = upload(state.scores, y.device).view(*misfit.shape, -1) - models.half_log_det[..., None]
    score, best = scores.nan_to_num(-math.inf).flatten(1).max(-1)
    candidates = upload(state.labels, y.device).view(len(y), -1, count)
    log_misfit = misfit.clamp_min(labels.LEAST_MISFIT).log()
    without_step = profiled(log_misfit, models.sample_count[:, None], models.half_log_det).amax(-1)
    return candidates.take_along_dim(best[:, None, None], 1)[:, 0] > 0, score - without_step


def exercise(target: Target, entries: int, size: int) -> Tensor:
    """Return the best labels' gain for a step in white noise, by which a `target` is checked."""
    stream = Stream.from_seeds(torch.arange(entries, device=target.device))
    count = 2 * size
    x = stream.uniform(4, count)
    y = (x[:, 0] > 0.5) + 0.1 * stream.fork("noise").normal(count)
    identity = torch.diag_embed(torch.ones_like(y))
    models = StepModels(
        precision=(identity - 1 / count)[:, None],
        half_log_det=torch.zeros_like(y[:, :1]),
        laplacian=0.1 * identity,
        y=y,
        sample_count=torch.full_like(y[:, 0], count),
    )
    return likeliest_labels(models, x, guess=y > 1, target=target)[1]
