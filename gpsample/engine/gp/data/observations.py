"""The observations that a user gives a model: checked, batched and grouped by design."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, limits, options
from gpsample.core.arrays import Values, as_tensor, read_noise
from gpsample.engine.gp.data.derivatives import Derivatives
from gpsample.engine.gp.data.known import KnownPrior, require_positive
from gpsample.engine.gp.data.repeats import Designs, Noise
from gpsample.engine.models.reading import read_pairs
from gpsample.engine.models.warps import Focus, Warp

_LEAST_NOISE = 1e-12  # a known std, as a share of the outputs' scale, as weights divide by it


class Observations(NamedTuple):
    """A user's r results in their own units, checked and broadcast to one batch shape.

    Attributes:
        x: [..., r, d], the inputs.
        y: [..., r], the outputs.
        used: [..., r], false for a masked row, which holds a copy of one that is used.
        std: [..., r], the std of the noise where that is known, and otherwise NaN.
        designs: Which rows are repeats of which; None if there are no repeats.
        derivatives: Those partial derivatives of `y` that the model is to use.
        levels: [..., r], each result's fidelity, from 0 for the coarsest.
        inherited: [..., r, r], a known covariance of the results' errors. One fidelity inherits it
            from the posterior of the one below.
        known: What is known of the prior's mean and σ.
        widths: [..., d], how far each input can vary, if that is known.
    """

    x: Tensor
    y: Tensor
    used: Tensor
    std: Tensor | None = None
    designs: Designs | None = None
    derivatives: Derivatives | None = None
    levels: Tensor | None = None
    inherited: Tensor | None = None
    known: KnownPrior = KnownPrior()
    widths: Tensor | None = None

    @classmethod
    def read(
        cls, x: Values, y: Values, mask: Values | None, noise: Values | None, merge: bool = True
    ) -> "Observations":
        """Return these arguments of `Kriging.fit`, checked. With `merge`, repeats are found."""
        x, y, used = read_pairs(as_tensor(x, "x"), y, mask)
        limits.require_inputs(x.shape[-1])
        if mask is None:
            x = x.clone(memory_format=torch.contiguous_format)
            y = y.clone(memory_format=torch.contiguous_format)
        else:  # whatever a masked row held must not reach any result
            first_used = used.byte().argmax(-1, keepdim=True)
            x = x.where(used[..., None], x.take_along_dim(first_used[..., None], -2))
            y = y.where(used, y.gather(-1, first_used))
        noise_std = None if noise is None else read_noise(noise, y.shape, x.device)
        data = cls(x=x, y=y, used=used, std=noise_std)
        return data.grouped() if merge else data

    @property
    def design_count(self) -> int:
        """The number of distinct designs, in the batch entry that has most."""
        return (self.used if self.designs is None else self.designs.mask).shape[-1]

    @property
    def results(self) -> Tensor:
        """The outputs [..., r], with NaN where masked."""
        return self.y.where(self.used, math.nan)

    def with_widths(self, widths: Values | None) -> "Observations":
        """Return these observations with a user's `widths`, a number or [..., d], if given."""
        if widths is None:
            return self
        given = as_tensor(widths, "widths", self.x.device).detach()
        given = require_positive(given.nan_to_num(nan=-1, posinf=math.inf), "widths")
        shape = (*self.x.shape[:-2], self.x.shape[-1])
        try:
            return self._replace(widths=given.expand(shape))
        except RuntimeError:
            raise InputError(
                f"widths must be a number or have shape {list(shape)}, one for each input, not "
                f"{list(given.shape)}."
            ) from None

    def with_gradients(self, gradients: Tensor, focus: Focus | None) -> "Observations":
        """Return these observations with the most useful of `gradients` [..., r, d]."""
        gradients = gradients.where(self.used[..., None], math.nan)
        return self._replace(derivatives=Derivatives.most_useful(self.x, self.y, gradients, focus))

    def with_levels(self, levels: Values, count: int | None) -> tuple["Observations", int]:
        """Return these observations with their fidelity `levels` [..., r], and the levels' number.

        Without a `count`, the highest level that occurs is the last.
        """
        given = as_tensor(levels, "levels", self.y.device)
        shape = self.y.shape
        if given.ndim == 0 or given.shape != shape[-given.ndim :]:
            raise InputError(f"levels must have y's shape {list(shape)}, not {list(given.shape)}.")
        given = given.expand(shape).where(self.used, 0)
        if count is None:  # the clamp leaves any wild value to the checks below
            count = int(given.nan_to_num(0).clamp(1, 99).max()) + 1
        count = options.whole(count, "The number of levels", 2, limits.MOST_LEVELS)
        if not torch.equal(given, given.round().clamp(0, count - 1)):
            raise InputError(f"levels must be whole numbers from 0 to {count - 1}.")
        return self._replace(levels=given).grouped(), count

    def grouped(self) -> "Observations":
        """Return these observations with their `designs` found anew.

        Rows are repeats if they agree in their inputs, their level and whether the noise is known.
        """
        columns = [self.x.detach()]
        if self.std is not None:
            columns.append(self.std.isnan()[..., None].to(self.x))
        if self.levels is not None:
            columns.append(self.levels[..., None].to(self.x))
        return self._replace(designs=Designs.of(torch.cat(columns, -1), self.used))

    def noise(self, warp: Warp | None, share: Tensor | None, scale: Tensor) -> Noise:
        """Return each result's noise [..., r], in the units of the warped outputs.

        Args:
            share: [..., r], each result's multiple of the fitted variance; by default 1.
            scale: [..., 1], the std of the warped outputs.
        """
        if share is None:
            share = torch.ones_like(self.y)
        if self.std is None:
            return Noise(share, None)
        is_fitted = self.std.isnan()
        std = self.std.where(~is_fitted, 0)
        if warp is not None:
            std = std * warp.log_slope(self.y).exp()
        return Noise(share * is_fitted, std.maximum(_LEAST_NOISE * scale).square() * ~is_fitted)
