"""Sampling where the variance over the whole space would fall most (Sacks et al. 1989)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.goal import Goal
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample_kernels import take_rows

_DRAWN = 1024  # random points
_REFERENCE_POINTS = 192  # which are chosen among them
_CENTRES = 4  # of those, near which the search looks


@dataclass(frozen=True)
class Imse(Greedy):
    """Maximise the fall in the integrated variance, ∫ cov(x, r)² dr / (σ²(x) + noise).

    The reference points r are drawn in proportion to their variance, so the integral is the mean
    share of it that a result at x would explain.
    """

    serves = Goal
    search_budget = SearchBudget(5, 1e-2)
    thinning = 4
    bits = 16

    def expected_error(self, believer: Believer, x: Tensor) -> Tensor:
        """Return the squared error [g, b, m] to expect of the goal's outputs at `x` [b, m, d]."""
        return believer.scene.squares(believer.model.in_cube.predict(x).std)

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        # A share of the variance is the same under a warp, and is exact for the latent values.
        model = believer.model.latent
        drawn = scene.allowed.sample(_DRAWN, believer.stream.fork("reference"))
        errors = self.expected_error(believer, drawn)
        total_error = errors.sum(0)
        rows = _in_proportion(total_error)
        reference = take_rows(drawn, rows)

        shares = (errors / total_error).nan_to_num(0)
        weights = scene.by_output(shares.take_along_dim(rows[None], -1))
        weights = weights / scene.rules.of_goal(model.predict(reference).std).square()
        noise = model.noise_std[..., None].square()
        covariance_at = model.covariance_with(reference, exact=True)

        def score(points: Candidates) -> Tensor:
            outputs = points.outputs if model is believer.model else model.moments(points.x)
            squared_covariance = scene.rules.of_goal(covariance_at(points.x)).square()
            result_variance = scene.rules.of_goal(outputs.std.square() + noise)
            reduction = (squared_covariance @ weights[..., None])[..., 0] / result_variance
            return reduction.sum(0).clamp_min(1e-300).log()

        centres = reference[:, :: _REFERENCE_POINTS // _CENTRES]
        return Objective(score, logarithmic=True, centres=centres)


def _in_proportion(mass: Tensor) -> Tensor:
    """The rows of the reference points, in proportion to `mass` [b, m] by systematic resampling."""
    cumulative = mass.cumsum(-1)
    marks = (torch.arange(_REFERENCE_POINTS, device=mass.device) + 0.5) / _REFERENCE_POINTS
    rows = torch.searchsorted(cumulative, marks * cumulative[:, -1:])
    return rows.clamp_max(mass.shape[-1] - 1)
