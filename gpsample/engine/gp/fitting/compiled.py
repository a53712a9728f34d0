"""The loss of a search for hyperparameters as one compiled call, for the usual fit on the CPU.

That is by likelihood, with a built-in kernel, a constant trend, and a matrix that fits the cache.
`objectives` has the loss of any fit, and is what this is tested against.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.gp.data.system import KrigingSystem
from gpsample.engine.gp.kernels.families import Hyperprior, Kernel
from gpsample_kernels import take_rows
from gpsample_kernels.chunks import IN_CACHE
from gpsample_kernels.loops import marginal_likelihood
from gpsample_kernels.loops.elementary import EXPONENTIAL
from gpsample_kernels.native.arrays import NOTHING, Checked
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.transfers import constant

MOST_SAMPLES = 1000  # beyond which the matrices leave the cache, and LAPACK has threads to spare


@dataclass(frozen=True, eq=False)
class CompiledLoss:
    """Minus the log-likelihood and the log-prior, of g data sets with v variants each."""

    problems: Checked[marginal_likelihood.Problems]
    count: int  # of samples
    dim: int

    @classmethod
    def of(
        cls, family: Kernel, system: KrigingSystem, hyperprior: Hyperprior
    ) -> "CompiledLoss | None":
        """Return the loss of a `system` [g] under a `hyperprior` [g, v, p], if it is the usual."""
        x = system.x
        data_sets, count, dim = x.shape
        is_usual = system.terms.shape[-1] == 1 and not system.has_known_errors
        fits_cache = count <= MOST_SAMPLES and count * dim <= IN_CACHE
        if not (
            family.compiled_kinds
            and is_usual
            and system.pool_size == 1
            and fits_cache
            and is_native(x)
        ):
            return None

        def full(field: Tensor | float, *shape: int) -> Tensor:
            tensor = field if isinstance(field, Tensor) else constant(field, x)
            return tensor.expand(data_sets, *shape).contiguous()

        warps = system.warps
        y = system.y[:, None] if warps is None else warps.y
        bonus = 0 if warps is None else warps.log_jacobian.sum(-1) - warps.penalty
        scatter = system.scatter if warps is None else warps.scatter
        noise = 1 if system.noise is None else system.noise.share
        used = 1 if system.mask is None else system.mask.double()
        versions = y.shape[1]
        problems = marginal_likelihood.Problems(
            kinds=constant(family.compiled_kinds, x, torch.long),
            counts=torch.full((data_sets,), count, device=x.device),
            x=x.contiguous(),
            used=full(used, count),
            term=full(system.terms[..., 0], count),
            noise=full(noise if system.mask is None else noise * used, count),
            y=full(y, versions, count),
            bonus=full(bonus, versions),
            scatter=full(0 if scatter is None else scatter.sum(-1).view(data_sets, -1), versions),
            results=full(system.freedom),
            repeats=full(system.result_count - system.count),
            has_variance=constant((system.known_sigma,), x, torch.long),
            restricted=constant((system.restricted,), x, torch.long),
            centre=hyperprior.centre.contiguous(),
            precision=hyperprior.precision.contiguous(),
        )
        if system.mask is not None:
            problems = _with_masked_last(problems)
        return cls(Checked(problems), count=count, dim=dim)

    def __call__(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        """Return the loss [e] of `parameters` [e, p], for the flat (g, v) indices `variant` [e].

        Its gradient follows if `order` is at least 1, and its curvature [e, p, p] if that is 2.
        """
        return self._evaluate(parameters, variant, order)[1 : order + 2]

    def likeliest_warp(self, parameters: Tensor, variant: Tensor) -> Tensor:
        """Return the index [e] of the warp that each of those losses is under."""
        return self._evaluate(parameters, variant, order=0)[0]

    def _multiplications(self, order: int) -> float:
        """About how many one entry takes: for its matrix, its factor, and its derivatives."""
        for_each_pair = (self.dim + EXPONENTIAL) / 2 + self.count / 6
        if order > 0:
            for_each_pair += self.count / 3 + self.dim * (1 if order == 1 else 3.5)
        return self.count**2 * for_each_pair

    def _evaluate(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        entries, size = parameters.shape
        warps = torch.empty_like(variant)
        values = parameters.new_empty(entries)
        gradients = parameters.new_zeros(entries, size) if order > 0 else NOTHING
        curvatures = parameters.new_zeros(entries, size, size) if order > 1 else NOTHING
        marginal_likelihood.loss(
            entries,
            self.problems,
            parameters.contiguous(),
            variant,
            values,
            warps,
            gradients,
            curvatures,
            work=entries * self._multiplications(order),
        )
        return warps, values, gradients, curvatures


def _with_masked_last(problems: marginal_likelihood.Problems) -> marginal_likelihood.Problems:
    """The same with the samples in another order, in which the loop skips those that are masked."""
    order = (problems.used == 0).argsort(stable=True)
    return problems._replace(
        counts=problems.used.sum(-1).long().clamp_min(1),
        x=take_rows(problems.x, order),
        used=problems.used.gather(-1, order),
        term=problems.term.gather(-1, order),
        noise=problems.noise.gather(-1, order),
        y=problems.y.take_along_dim(order[:, None], -1),
    )
