"""The choices that turn observations into samples: the outputs' warp, and the noise's pattern."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import WarpedOutputs
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.warp_candidates import WarpCandidates
from gpsample.engine.models.warps import Warp


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The `data`, and what a fit has decided about them so far.

    Attributes:
        degree: That of the trend.
        averages_repeats: Whether repeats count as one result, as they must to be interpolated.
        candidates: The warps to choose from, if there is to be one.
        warp_choice: [...], the index of the candidate in use. None is the identity.
        noise_surface: A model of the logarithm of the noise variance, if that varies.
    """

    data: Observations
    degree: int
    averages_repeats: bool
    candidates: WarpCandidates | None
    warp_choice: Tensor | None = None
    noise_surface: FitRecord | None = None

    def with_warp(self, choice: Tensor, is_final: Tensor | None = None) -> "Preprocessing":
        """Return the data under the warps `choice` [...].

        Where that `is_final` [...], no other warp remains a candidate.
        """
        candidates = self.candidates
        assert candidates is not None
        if is_final is not None:
            indices = torch.arange(candidates.penalty.shape[-1], device=choice.device)
            is_barred = (indices != choice[..., None]) & is_final[..., None]
            penalty = candidates.penalty.masked_fill(is_barred, math.inf)
            candidates = candidates._replace(penalty=penalty)
        return replace(self, warp_choice=choice, candidates=candidates)

    @cached_property
    def warp(self) -> Warp | None:
        """The warp in use; None if that is the identity for every batch entry."""
        if self.candidates is None or self.warp_choice is None:
            return None
        return self.candidates.chosen(self.warp_choice)

    @cached_property
    def samples(self) -> Samples:
        """The samples under that warp, with that noise."""
        noise_share = None
        if self.noise_surface is not None:
            noise_share = self.noise_surface.process.predict_mean(self.data.x).exp()
        samples = Samples.of(self.data, self.degree, self.warp, noise_share)
        if self.averages_repeats and samples.rows is not None:
            return samples.without_scatter()
        return samples

    def under_each_warp(self) -> WarpedOutputs | None:
        """Return the standardised outputs under every candidate, or None if there are none."""
        if self.candidates is None:
            return None
        return self.samples.under_warps(self.candidates, self.data)
