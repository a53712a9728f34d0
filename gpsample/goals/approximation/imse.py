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

_DRAWN, _KEPT = 1024, 192  # random points, and the reference points chosen among them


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

    def doubt(self, believer: Believer, x: Tensor) -> Tensor:
        """The squared error [g, b, m] to expect of the goal's outputs at `x` [b, m, d]."""
        return believer.scene.squares(believer.model.in_cube.predict(x).std)

    def objective(self, believer: Believer) -> Objective:
        # A share of the variance is the same under a warp, and is exact for the latent values.
        scene, model = believer.scene, believer.model.latent
        drawn = scene.allowed.sample(_DRAWN, believer.stream.fork("reference"))
        doubt = self.doubt(believer, drawn)
        rows = _in_proportion(doubt.sum(0))
        reference, noise = take_rows(drawn, rows), model.noise_std[..., None].square()
        shares = (doubt / doubt.sum(0)).nan_to_num(0)
        weights = scene.by_output(shares.take_along_dim(rows[None], -1))
        weights = weights / scene.rules.of_goal(model.predict(reference).std).square()

        covariance = model.covariance_with(reference, exact=True)

        def score(points: Candidates) -> Tensor:
            own = points.outputs if model is believer.model else model.moments(points.x)
            shared = scene.rules.of_goal(covariance(points.x)).square()
            total = scene.rules.of_goal(own.std.square() + noise)
            fall = (shared @ weights[..., None])[..., 0] / total
            return fall.sum(0).clamp_min(1e-300).log()

        return Objective(score, True, centres=reference[:, :: _KEPT // 4])


def _in_proportion(mass: Tensor) -> Tensor:
    """Rows [b, kept] of `mass` [b, m], by systematic resampling."""
    total, marks = mass.cumsum(-1), (torch.arange(_KEPT, device=mass.device) + 0.5) / _KEPT
    return torch.searchsorted(total, marks * total[:, -1:]).clamp_max(mass.shape[-1] - 1)
