"""Whether a fitted nugget is noise, or only what a smooth model cannot follow."""

import math

import torch
from torch import Tensor

from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.subsets import rows_to_check
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis.assessment import Assessment

_NOISY = 0.05  # the noise's std, as a share of the results'
_FEWEST_RESULTS = 5
_MOST_SAMPLES = 300
_LEAST_GAIN = 1.0  # in log-likelihood, for the one more parameter (Akaike)
_CLOSEST_PAIRS = 3
_QUIET = 0.05  # their differences, as a share of those that noise would make, which rule it out


def is_noisy(assessment: Assessment) -> bool:
    """Return whether any objective, or else the goal's first output, is evidently noisy."""
    results = assessment.results
    if not assessment.strategy.needs_model or results.rules.objective:
        return False
    if assessment.result_count < max(_FEWEST_RESULTS, assessment.fewest_results):
        return False
    rows = results.rules.outputs.goal_rows[: len(results.goal.senses) or 1]
    return assessment.kept(
        "noisy", lambda: any(_has_noise(assessment.scene().latent(), row) for row in rows)
    )


def _has_noise(scene: Scene, row: int) -> bool:
    """Whether the output in this `row` has a large nugget, for which there is evidence."""
    y = scene.observed.outputs[row, 0]
    model = scene.model[row, 0]
    spread = y[y.isfinite()].std().item()
    noise_std = model.noise_std.item()
    if not (spread > 0 and noise_std > _NOISY * spread):
        return False
    if model.replicated:
        return True
    if scene.is_final is not None:
        y = y.where(scene.is_final[0], math.nan)
        if y.isfinite().sum() < _FEWEST_RESULTS:
            return False
    return _shows_noise(scene.observed.x[0], y, noise_std)


def _shows_noise(x: Tensor, y: Tensor, std: float) -> bool:
    """Whether results `y` [n] at `x` [n, d], none repeated, have noise of about this `std`.

    The closest samples must differ as much as noise would make them. And a model with noise must be
    likelier than a rough one that passes through every result.
    """
    rows = rows_to_check(y.isfinite(), _MOST_SAMPLES)
    rows = rows[y[rows].isfinite()]
    x = x[rows]
    y = y[rows]
    closest = torch.pdist(x).topk(_CLOSEST_PAIRS, largest=False).indices
    if torch.pdist(y[:, None])[closest].max() < _QUIET * 2**0.5 * std:
        return False
    noisy = Kriging().fit(x, y, warn=False, precise=False).log_likelihood
    rough = Kriging("matern32", nugget=0).fit(x, y, warn=False, precise=False).log_likelihood
    return bool(noisy > rough + _LEAST_GAIN)
