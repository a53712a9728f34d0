"""The rows that a user gives a model: checked, batched and grouped by design."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, limits, options
from gpsample.core.arrays import Values, as_tensor, read_noise
from gpsample.engine.gp.data.derivatives import Derivatives
from gpsample.engine.gp.data.known import Known, require_positive
from gpsample.engine.gp.data.repeats import Designs, Noise
from gpsample.engine.models.reading import read_pairs
from gpsample.engine.models.warps import Focus, Warp

_ROWS = torch.contiguous_format


class Data(NamedTuple):
    """A user's r rows, checked and broadcast to one batch. A masked row copies a real one."""

    x: Tensor  # [..., r, d]
    y: Tensor  # [..., r]
    used: Tensor  # [..., r]
    std: Tensor | None  # [..., r]: of the noise, where it is known, and otherwise NaN
    designs: Designs | None  # None if no row is repeated
    derivatives: Derivatives | None = None
    levels: Tensor | None = None  # [..., r]: of fidelity
    inherited: Tensor | None = None  # [..., r, r]: a known covariance of the results' errors
    known: Known = Known()
    widths: Tensor | None = None  # [..., d]: how far each input can vary, if that is known

    @classmethod
    def read(
        cls, x: Values, y: Values, mask: Values | None, noise: Values | None, merge: bool = True
    ) -> "Data":
        """The data in the arguments of `Kriging.fit`, checked. To `merge` finds the repeats."""
        x, y, used = read_pairs(as_tensor(x, "x"), y, mask)
        limits.require_inputs(x.shape[-1])
        if mask is not None:  # whatever a masked row held must not reach any result
            first = used.byte().argmax(-1, keepdim=True)
            x = x.where(used[..., None], x.take_along_dim(first[..., None], -2))
            y = y.where(used, y.gather(-1, first))
        else:
            x, y = x.clone(memory_format=_ROWS), y.clone(memory_format=_ROWS)
        data = cls(
            x, y, used, None if noise is None else read_noise(noise, y.shape, x.device), None
        )
        return data.regrouped() if merge else data

    @property
    def distinct(self) -> int:
        """How many designs there are, in the batch entry that has most."""
        return (self.used if self.designs is None else self.designs.mask).shape[-1]

    def with_widths(self, widths: Values | None) -> "Data":
        """These data, with how far [..., d] each input can vary if that is known."""
        if widths is None:
            return self
        given = as_tensor(widths, "widths", self.x.device).detach().nan_to_num(-1, math.inf)
        shape = self.x[..., 0, :].shape
        try:
            return self._replace(widths=require_positive(given, "widths").expand(shape))
        except RuntimeError:
            raise InputError(
                f"widths must be a number or have shape {[*shape]}, one for each input, not "
                f"{[*given.shape]}."
            ) from None

    def with_gradients(self, gradients: Tensor, focus: Focus | None) -> "Data":
        """These data, with the most useful of `gradients` [..., r, d]."""
        gradients = gradients.where(self.used[..., None], math.nan)
        return self._replace(derivatives=Derivatives.chosen(self.x, self.y, gradients, focus))

    def with_levels(self, levels: Values, count: int | None) -> tuple["Data", int]:
        """These data with each row's fidelity; and the levels' `count`, by default as seen."""
        found, shape = as_tensor(levels, "levels", self.y.device), self.y.shape
        if found.ndim == 0 or found.shape != shape[-found.ndim :]:
            raise InputError(f"levels must have y's shape {[*shape]}, not {[*found.shape]}.")
        found = found.expand(shape).where(self.used, 0)
        count = int(found.nan_to_num(0).clamp(1, 99).max()) + 1 if count is None else count
        count = options.whole(count, "The number of levels", 2, limits.MOST_LEVELS)
        if not torch.equal(found, found.round().clamp(0, count - 1)):
            raise InputError(f"levels must be whole numbers from 0 to {count - 1}.")
        return self._replace(levels=found).regrouped(), count

    def regrouped(self) -> "Data":
        """These data, with the used rows grouped by design, by level and by kind of noise."""
        tags = [None if self.std is None else self.std.isnan(), self.levels]
        columns = [tag[..., None].to(self.x) for tag in tags if tag is not None]
        return self._replace(
            designs=Designs.of(torch.cat([self.x.detach(), *columns], -1), self.used)
        )

    def noise(self, warp: Warp | None, share: Tensor | None, scale: Tensor) -> Noise:
        """The rows' noise in latent units, given the `share` [..., r] of the fitted variance."""
        share = torch.ones_like(self.y) if share is None else share
        if self.std is None:
            return Noise(share, None)
        std = self.std.where(~(fitted := self.std.isnan()), 0)
        std = std if warp is None else std * warp.log_slope(self.y).exp()
        return Noise(share * fitted, std.maximum(1e-12 * scale).square() * ~fitted)
