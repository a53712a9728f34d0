"""Sums of random Fourier features, of which functions are drawn from a prior.

The letters are b batch entries, f features, s sums, m points and d inputs.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample_kernels.autodiff import backward_through, tracked
from gpsample_kernels.loops import fourier
from gpsample_kernels.loops.elementary import EXPONENTIAL
from gpsample_kernels.native.arrays import NOTHING, Checked
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.native.lanes import WIDTH


@dataclass(frozen=True, eq=False)
class FourierSums:
    """s sums of amplitude·cos(frequency·x + phase)."""

    frequencies: Tensor  # [b, f, d]
    phases: Tensor  # [b, f]
    amplitudes: Tensor  # [b, s, f]

    def __call__(self, x: Tensor) -> Tensor:
        """Return the sums [b, m, s] at `x` [b, m, d], differentiably."""
        entries, features, dim = self.frequencies.shape
        fits = x.ndim == 3 and x.shape[::2] == (entries, dim)
        fits &= self.phases.shape == self.amplitudes.shape[::2] == (entries, features)
        if not (fits and is_native(x, self.frequencies)) or tracked(self.frequencies):
            return self.plain(x)
        return _Sums.apply(x, self).mT

    def plain(self, x: Tensor) -> Tensor:
        """Return the same in ordinary torch."""
        angles = torch.baddbmm(self.phases[:, None], x, self.frequencies.mT)
        return angles.cos() @ self.amplitudes.mT

    def run(self, x: Tensor, sums: Tensor, by_x: Tensor) -> None:
        """Run `fourier.sums`."""
        entries, points, dim = x.shape
        work = entries * points * self.phases.shape[-1] * (dim + sums.shape[1] + EXPONENTIAL)
        blocks = entries * -(-points // WIDTH)
        fourier.sums(blocks, self._in_half_turns, x.contiguous(), sums, by_x, work=work)

    @cached_property
    def _in_half_turns(self) -> Checked[fourier.Features]:
        features = fourier.Features(
            frequencies=(self.frequencies / math.pi).contiguous(),
            phases=(self.phases / math.pi).contiguous(),
            amplitudes=self.amplitudes.contiguous(),
        )
        return Checked(features)


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, features: FourierSums) -> Tensor:
        ctx.save_for_backward(x)
        ctx.features = features
        sums = x.new_empty(len(x), features.amplitudes.shape[1], x.shape[1])
        features.run(x, sums, NOTHING)
        return sums

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        (x,) = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_native(grad):
            return backward_through(ctx.features.plain, [x], grad.mT)[0], None
        by_x = x.new_empty(x.shape)
        ctx.features.run(x, grad.contiguous(), by_x)
        return by_x, None
