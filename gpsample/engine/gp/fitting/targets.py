"""A fit's outputs on their way to the likelihood: warped, weighted by their noise, and merged."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.gp.data import Data, Samples, UnderWarps
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models import warps


@dataclass(frozen=True, eq=False)
class Targets:
    """The data, and what has been decided about them so far.

    Attributes:
        averaged: Whether repeats count as one result, as they must for an interpolating model.
        index: [...], the candidate warp in use. None is the identity.
    """

    data: Data
    degree: int
    averaged: bool
    candidates: warps.WarpOptions | None
    index: Tensor | None = None
    noise_surface: KrigingModel | None = None

    @classmethod
    def of(
        cls, data: Data, degree: int, averaged: bool, warp: bool, focus: warps.Focus | None
    ) -> "Targets":
        """The outputs as they are, with the candidates for a warp if there is to be one."""
        found = warps.candidates(data.y.where(data.used, math.nan), focus) if warp else None
        return cls(data, degree, averaged, found)

    def choosing(self, index: Tensor, only: Tensor | None = None) -> "Targets":
        """Under the warps `index` [...]. Where `only` [...] holds, no other remains a candidate."""
        assert self.candidates is not None
        penalty = self.candidates.penalty
        if only is not None:
            others = torch.arange(penalty.shape[-1], device=index.device) != index[..., None]
            penalty = penalty.masked_fill(others & only[..., None], math.inf)
        return replace(self, index=index, candidates=self.candidates._replace(penalty=penalty))

    @cached_property
    def warp(self) -> warps.Warp | None:
        """The warp in use; None if that is the identity throughout."""
        if self.candidates is None or self.index is None or not self.index.any():
            return None
        return self.candidates.warps.pick(self.index)

    @cached_property
    def samples(self) -> Samples:
        """The samples under that warp."""
        surface = self.noise_surface
        share = None if surface is None else surface.predict_mean(self.data.x).exp()
        samples = Samples.of(self.data, self.degree, self.warp, share)
        return samples.without_scatter() if self.averaged and samples.rows else samples

    @cached_property
    def warped(self) -> UnderWarps | None:
        """The samples under every candidate."""
        return self.candidates and self.samples.under(self.candidates, self.data)
