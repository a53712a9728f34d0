"""Ordinary Kriging with a built-in kernel on the CPU, in one compiled call each way.

A torch call costs more than the arithmetic of eight points, and its temporaries leave the cache for
a thousand. `loops/posterior.py` does the work; this gives it tensors, and joins it to autograd.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels import gls
from gpsample_kernels.autodiff import backward_through
from gpsample_kernels.chunks import IN_CACHE, common_shape
from gpsample_kernels.loops import posterior
from gpsample_kernels.loops.correlation import SCALES
from gpsample_kernels.loops.elementary import EXPONENTIAL
from gpsample_kernels.loops.matrices import SPAN
from gpsample_kernels.loops.posterior import Factorised, ScaledSamples
from gpsample_kernels.native.arrays import NOTHING, Checked
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.native.lanes import WIDTH
from gpsample_kernels.transfers import constant

_SPARE_ROWS = 10  # for later samples, in what `moments_again` keeps


@dataclass(frozen=True, eq=False)
class CompiledKernel:
    """A kernel at fixed parameters, with n samples in d inputs for each entry of a `batch`."""

    batch: torch.Size
    samples: Checked[ScaledSamples]
    count: int  # n
    dim: int  # d

    @staticmethod
    def suits(x: Tensor) -> bool:
        """Return whether the loops can read the samples `x` [..., n, d], and keep them in cache."""
        count, dim = x.shape[-2:]
        return count > 0 and 0 < dim <= IN_CACHE // count - 2 * WIDTH and is_native(x)

    @classmethod
    def of(cls, kinds: tuple[int, ...], theta: Tensor, x: Tensor) -> "CompiledKernel":
        """Return the kernel of the samples `x` [..., n, d], with the parameters `theta` [..., k].

        Args:
            kinds: That of each variant, as in `loops/correlation.py`. If there are several, the
                last of `theta` says which is in use.
        """
        batch = theta.shape[:-1]
        if x.shape[:-2] != batch:
            batch = common_shape(batch, x.shape[:-2])
            theta = theta.expand(*batch, -1)
            x = x.expand(*batch, -1, -1)
        entries = batch.numel()
        count, dim = x.shape[-2:]
        scaled = ScaledSamples(
            kinds=x.new_empty(entries, dtype=torch.long),
            scales=x.new_empty(entries, SCALES, dim),
            z=x.new_empty(entries, count, dim),
        )
        samples = Checked(scaled)
        kind_of_variant = constant(kinds, x, torch.long)
        posterior.scale_samples(
            entries, kind_of_variant, theta.contiguous(), x.contiguous(), samples
        )
        return cls(batch, samples, count, dim)

    def takes(self, x: Tensor) -> bool:
        """Return whether the loops can read `x` [..., m, d], and its batch is within this one."""
        if x.ndim < 2 or x.shape[-1] != self.dim or not is_native(x):
            return False
        if x.ndim == 2:
            return True
        batch = self.batch
        shape = x.shape[:-2]
        if len(shape) > len(batch):
            return False
        tail = batch[len(batch) - len(shape) :]
        return shape == tail or all(
            size in (1, full) for size, full in zip(shape, tail, strict=True)
        )

    def correlations(self, x: Tensor, plain: Callable[[Tensor], Tensor]) -> Tensor:
        """Return those [..., m, n] of `x` with the samples.

        `plain` is the same in torch, for higher derivatives and for points that it cannot take.
        """
        if x.ndim > len(self.batch) + 2 and x.shape[-2 - len(self.batch) : -2] == self.batch:
            # A dimension that the batch lacks becomes more points.
            folded = self.correlations(x.movedim(0, -3).flatten(-3, -2), plain)
            return folded.unflatten(-2, (len(x), x.shape[-2])).movedim(-3, 0)
        if not self.takes(x):
            return plain(x)
        if x.requires_grad and torch.is_grad_enabled():
            return _Correlations.apply(x, self, plain).mT
        return self.transposed_correlations(self.readable(x)).mT

    def transposed_correlations(self, x: Tensor) -> Tensor:
        """Return the correlations [..., n, m] of `readable` points, with no gradient."""
        table = x.new_empty(*self.batch, self.count, x.shape[-2])
        self.run(posterior.correlations, x, x, table, NOTHING)
        return table

    def readable(self, x: Tensor) -> Tensor:
        """Return points that it `takes` as the loops read them: contiguous, and repeating."""
        if x.ndim > 2 and x.shape[:-2] != self.batch[len(self.batch) + 2 - x.ndim :]:
            x = x.expand(*self.batch, -1, -1)
        return x.contiguous()

    def run(
        self, one: Any, x: Tensor, *arguments: Any, solves: bool = False, known: int = 0
    ) -> None:
        """Run a loop of `posterior` over the points `x`, which `solves` a triangle or not.

        It does that for the samples after the first so many that are `known`.
        """
        points = x.shape[-2]
        entries = self.batch.numel()
        for_each_sample = self.dim + EXPONENTIAL + solves * (self.count + known) // 2
        work = entries * points * (self.count - known) * for_each_sample
        one(entries * -(-points // SPAN), self.samples, *arguments, work=work)

    def new_gradient(self, x: Tensor) -> Tensor:
        """Return room for each entry's gradient in `x`. Autograd sums those that share points."""
        if x.shape[:-2].numel() == self.batch.numel():
            return x.new_empty(x.shape)
        return x.new_empty(*self.batch, *x.shape[-2:])


@dataclass(frozen=True, eq=False)
class CompiledPredictor:
    """All of a prediction that does not depend on the query point.

    Attributes:
        plain: The same prediction in ordinary torch, for its higher derivatives. Without it, no
            derivative may be taken.
    """

    kernel: CompiledKernel
    model: Checked[Factorised]
    plain: Callable[[Tensor], tuple[Tensor, Tensor]] | None

    @classmethod
    def of(
        cls,
        kernel: CompiledKernel,
        mask: Tensor | None,
        solution: gls.Solution,
        term: Tensor | None,
        units: tuple[Tensor, Tensor, Tensor],
        plain: Callable[[Tensor], tuple[Tensor, Tensor]] | None,
    ) -> "CompiledPredictor":
        """Return the predictor from those of the `kernel`'s samples where `mask` [..., n] holds.

        Args:
            term: The trend's one term [..., 1, 1]. It is 1, or 0 where the mean is known.
            units: The outputs' shift, their scale and the process's std, each [..., 1].
        """
        batch = kernel.batch
        count = kernel.count

        def full(tensor: Tensor, *shape: int) -> Tensor:
            """The loops check no index, so each field must have every entry."""
            if tensor.shape != (*batch, *shape):
                tensor = tensor.expand(*batch, *shape)
            return tensor.contiguous()

        shift, scale, sigma = units
        weights = solution.weights.mT * scale[..., None]
        model = Factorised(
            used=NOTHING if mask is None else full(mask.double(), count),
            upper=full(solution.factor.mT, count, count),
            weights=full(weights, 1, count),
            white_terms=full(solution.white_terms.mT, 1, count),
            level=full(shift.addcmul(solution.coefficients[..., 0], scale), 1),
            term=full(constant(1, shift) if term is None else term, 1, 1),
            trend_factor=full(solution.trend_factor, 1, 1),
            sigma=full(sigma, 1),
        )
        return cls(kernel, Checked(model), plain)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the std [..., m] at `x` [..., m, d], differentiable in `x`."""
        if x.requires_grad and torch.is_grad_enabled():
            return _Moments.apply(x, self)
        mean = self.new_result(x)
        std = torch.empty_like(mean)
        self.predict(self.kernel.readable(x), mean=mean, std=std)
        return mean, std

    def mean(self, x: Tensor) -> Tensor:
        """Return the mean [..., m] at `x` [..., m, d], with no gradient."""
        mean = self.new_result(x)
        self.predict(self.kernel.readable(x), mean=mean)
        return mean

    def moments_again(self, x: Tensor, memo: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """Return the `moments` with no gradient, and keep L⁻¹r in the `memo`.

        If that is of an earlier call at these points, the model then must have had the first of
        these samples and the same mean. Each further sample takes only n + d operations a point.
        """
        count = self.kernel.count
        x = self.kernel.readable(x)
        std = self.new_result(x)
        if memo and memo["count"] <= count <= memo["rows"].shape[1]:
            self.predict(x, std=std, kept=memo["rows"], known=memo["count"])
        else:
            memo.clear()  # which frees its memory first
            memo["mean"] = torch.empty_like(std)
            # NumPy asks for huge pages, without which touching new memory is as slow as the work.
            memo["rows"] = torch.from_numpy(np.empty(self.shape_of_blocks(x, count + _SPARE_ROWS)))
            self.predict(x, mean=memo["mean"], std=std, kept=memo["rows"])
        memo["count"] = count
        return memo["mean"].clone(), std

    def predict(
        self,
        x: Tensor,
        *,
        mean: Tensor = NOTHING,
        std: Tensor = NOTHING,
        kept: Tensor = NOTHING,
        decays: Tensor = NOTHING,
        known: int = 0,
    ) -> None:
        """Run `posterior.moments` at `readable` points."""
        solves = std is not NOTHING
        self.kernel.run(
            posterior.moments,
            x,
            self.model,
            x,
            mean,
            std,
            kept,
            decays,
            known,
            solves=solves,
            known=known,
        )

    def new_result(self, x: Tensor) -> Tensor:
        """Return room [..., m] for a number at each of the points `x`."""
        return x.new_empty((*self.kernel.batch, x.shape[-2]))

    def shape_of_blocks(self, x: Tensor, rows: int) -> tuple[int, int, int]:
        """Return the shape of so many `rows` for each block of the points `x`."""
        return self.kernel.batch.numel() * -(-x.shape[-2] // WIDTH), rows, WIDTH


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, model: CompiledPredictor) -> tuple[Tensor, Tensor]:
        mean = model.new_result(x)
        std = torch.empty_like(mean)
        kept = x.new_empty(model.shape_of_blocks(x, model.kernel.count))
        decays = torch.empty_like(kept)
        model.predict(model.kernel.readable(x), mean=mean, std=std, kept=kept, decays=decays)
        ctx.save_for_backward(x)
        ctx.set_materialize_grads(False)
        ctx.intermediates = model, kept, decays
        return mean, std

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, None]:
        model, kept, decays = ctx.intermediates
        (x,) = ctx.saved_tensors
        by_mean, by_std = (NOTHING if by is None else by.contiguous() for by in cotangents)
        if torch.is_grad_enabled() or not is_native(by_mean, by_std):
            return backward_through(model.plain, [x], *cotangents)[0], None
        kernel = model.kernel
        by_x = kernel.new_gradient(x)
        x = kernel.readable(x)
        arguments = model.model, x, by_mean, by_std, kept, decays, by_x
        kernel.run(posterior.moments_backward, x, *arguments, solves=by_std is not NOTHING)
        return by_x, None


class _Correlations(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, kernel: CompiledKernel, plain: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.kernel = kernel
        ctx.plain = plain
        return kernel.transposed_correlations(kernel.readable(x))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:
        (x,) = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_native(grad):
            return backward_through(ctx.plain, [x], grad.mT)[0], None, None
        kernel = ctx.kernel
        by_x = kernel.new_gradient(x)
        x = kernel.readable(x)
        kernel.run(posterior.correlations, x, x, grad.contiguous(), by_x)
        return by_x, None, None
