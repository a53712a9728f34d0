"""The record of a Kriging fit, from which the posterior is built.

The letters are n samples, d inputs, and v variants of the kernel with p parameters each.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from gpsample.core import limits, map_tensors
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.jumps.branched import Border, Branched
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.posterior.exact import Exact, solve
from gpsample.engine.gp.posterior.neighbourhoods import pooled_variance
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.gp.posterior.window import Windowed
from gpsample.engine.models.averaged import Averaged
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.warped import Warped
from gpsample.engine.models.warps import Warp
from gpsample_kernels import cached_with_graph, gls, likelihood
from gpsample_kernels.neighbours import Neighbours


class Jump(NamedTuple):
    """The `second` branch of a fit whose own samples are the first, and the `border` between."""

    second: "FitRecord"
    border: Border


class Ensemble(NamedTuple):
    """The fits [..., s] at s draws of the hyperparameters, and the state of their chains.

    `WarmStart` has the shapes of the `draws` and the `steps`.
    """

    members: "FitRecord"
    draws: Tensor
    steps: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """All that a fit has found. Fitting builds it, a file keeps it, and `KrigingModel` fronts it.

    It knows nothing of a user's units or devices, and checks no query.

    Attributes:
        family: The kernel.
        theta: [..., k], its parameters, of which the first d are the lengthscales' logarithms.
        nugget: [...], the noise variance as a share of the process variance.
        jitter: [...], what else had to be added to the diagonal for it to factorise.
        samples: The distinct designs and their latent outputs.
        solution: The factorisation or, under a moving window, what finds each point's neighbours.
        variance: σ² [...] of the standardised outputs.
        optima: [..., v, p], where the search ended for each variant of the kernel.
        choice: [...], the variant in use.
        robust: Whether the constant trend is a median, which conditioning then leaves alone.
        warp: The map from the outputs to the latent values; None for the identity.
        warp_choice: [...], which of the candidates that is.
        widening: [...], the factor that calibrates every predicted std.
        noise_surface: A fit of the logarithm of the noise variance over the fitted one.
        jump: Set if the results fall on two branches. The other fields are then of the first.
        ensemble: Set if the hyperparameters were drawn. The other fields then have their medians.
    """

    family: Kernel
    theta: Tensor
    nugget: Tensor
    jitter: Tensor
    samples: Samples
    solution: gls.Solution | Neighbours
    variance: Tensor
    optima: Tensor
    choice: Tensor
    robust: bool = False
    warp: Warp | None = None
    warp_choice: Tensor | None = None
    widening: Tensor | None = None
    noise_surface: "FitRecord | None" = None
    jump: Jump | None = None
    ensemble: Ensemble | None = None

    @classmethod
    def factorise(
        cls,
        family: Kernel,
        theta: Tensor,
        nugget: Tensor,
        samples: Samples,
        optima: Tensor,
        choice: Tensor,
        variance: Tensor | None = None,
        window: int | None = None,
    ) -> "FitRecord":
        """Return the record of `samples` at these hyperparameters. By default σ² is the likeliest.

        With a `window`, nothing is factorised until a point is asked for.
        """
        solution: gls.Solution | Neighbours
        if window is None:
            solution, jitter = solve(family, theta, nugget, variance, samples.system)
        else:
            lengthscale = theta[..., : samples.x.shape[-1]].exp()
            solution = Neighbours.among(samples.x, samples.mask, lengthscale, window)
            jitter = torch.zeros_like(nugget)

        if variance is None:
            if window is None:
                of_all_results = samples.system.with_scatter(cast(gls.Solution, solution), nugget)
                variance = likelihood.process_variance(of_all_results, samples.system.result_count)
            else:
                variance = pooled_variance(family, theta, nugget, samples, window)
            # Outputs that never vary say nothing of how much they might, so assume their own size.
            variance = variance.where(~samples.flat, 1)
        return cls(
            family=family,
            theta=theta,
            nugget=nugget,
            jitter=jitter,
            samples=samples,
            solution=solution,
            variance=variance,
            optima=optima,
            choice=choice,
        )

    # The models that it stands for

    @cached_with_graph
    def posterior(self) -> Model:
        """The model of the outputs: the `process`, its branches or its ensemble, in any warp."""
        model: Model = self.process
        if self.ensemble is not None:
            model = Averaged(model, self.ensemble.members.process)
        if self.jump is not None:
            model = Branched(model, self.jump.second.process, self.jump.border)
        return model if self.warp is None else Warped(model, self.warp)

    @cached_with_graph
    def process(self) -> Process:
        """The Gaussian process of the latent outputs: exact, or with a moving window."""
        if self.warp is not None:  # so that both records share what the process has cached
            return self.latent.process
        kind = Windowed if isinstance(self.solution, Neighbours) else Exact
        surface = None if self.noise_surface is None else self.noise_surface.process
        return kind.of(self, noise_surface=surface)

    @cached_with_graph
    def exact(self) -> Exact:
        """The `process` without a window. That may take long, or be refused for its size."""
        process = self.process
        if isinstance(process, Exact):
            return process
        limits.require_exact(self.batch_shape.numel(), self.samples.y.shape[-1], process.device)
        solution, _ = solve(self.family, self.theta, self.nugget, self.variance, process.system)
        return Exact.of(process, solution=solution)

    @cached_with_graph
    def latent(self) -> "FitRecord":
        """The record of the warped outputs, whose posterior is exactly normal."""
        return self if self.warp is None else replace(self, warp=None)

    # What was fitted

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written `...` in every shape."""
        return self.samples.y.shape[:-1]

    @property
    def dim(self) -> int:
        """The number d of inputs, not counting a fidelity."""
        return self.samples.x.shape[-1]

    @property
    def tasks(self) -> int:
        """The number of fidelities."""
        return self.samples.trend.levels

    @property
    def window(self) -> int | None:
        """How many samples each prediction is made from; None if from all."""
        return self.process.window

    @property
    def kernel_parameters(self) -> dict[str, Tensor]:
        """The kernel's parameters by name, each [..., k], in the units of the samples."""
        return self.family.parameters(self.theta, self.dim)

    @property
    def log_likelihood(self) -> Tensor:
        """The exact log-likelihood [...] of the results in their own units."""
        return self.exact.log_likelihood + self.samples.log_jacobian(self.warp)

    @property
    def median_level(self) -> Tensor | None:
        """The standardised constant trend [..., 1, 1] of an exact `robust` fit; otherwise None."""
        return self.exact.solution.coefficients if self.robust and not self.window else None

    @property
    def warm_start(self) -> WarmStart:
        """The hyperparameters from which a later fit starts."""
        return WarmStart(
            optima=self.optima,
            choice=self.choice,
            warp_choice=self.warp_choice,
            jumped=None if self.jump is None else self.jump.border.second,
            draws=None if self.ensemble is None else self.ensemble.draws,
            steps=None if self.ensemble is None else self.ensemble.steps,
        )

    # Changed copies

    def with_level(self, level: Tensor) -> "FitRecord":
        """Return this exact fit with its constant trend at the standardised `level` [..., 1, 1]."""
        return replace(self, solution=gls.with_level(cast(gls.Solution, self.solution), level))

    def with_median_level(self) -> "FitRecord":
        """Return this fit with its constant trend at the level that most of the function has."""
        if self.window:  # each window has a level of its own
            return self
        level = gls.median_level(self.exact.solution, self.variance.sqrt())
        return replace(self.with_level(level), robust=True)

    def refactorised(self, window: int | None) -> "FitRecord":
        """Return this record, solved anew for its present hyperparameters and samples."""
        solved = self.factorise(
            family=self.family,
            theta=self.theta,
            nugget=self.nugget,
            samples=self.samples,
            optima=self.optima,
            choice=self.choice,
            variance=self.variance,
            window=window,
        )
        return replace(self, solution=solved.solution, jitter=solved.jitter)

    def with_hyperparameters(
        self, theta: Tensor, nugget: Tensor, variance: Tensor | None
    ) -> "FitRecord":
        """Return the exact fits [..., s] of these samples at s sets of hyperparameters.

        Those are `theta` [..., s, k], and the `nugget` and any `variance` [..., s].
        """
        place = len(self.batch_shape)

        def for_each(field: Tensor) -> Tensor:
            return field.unsqueeze(place).expand(*nugget.shape, *field.shape[place:])

        return self.factorise(
            family=self.family,
            theta=theta,
            nugget=nugget,
            samples=map_tensors(for_each, self.samples),
            optima=for_each(self.optima),
            choice=for_each(self.choice),
            variance=variance,
        )

    def with_posterior(self, conditioned: Model) -> "FitRecord":
        """Return the record of `conditioned`, which is its `posterior` with further samples."""
        branched = conditioned.branched
        if branched is not None and self.jump is not None:
            second = self.jump.second.with_posterior(branched.second)
            return replace(self.with_posterior(branched.first), jump=Jump(second, branched.border))
        latent = conditioned.latent
        if isinstance(latent, Averaged) and self.ensemble is not None:
            members = self.ensemble.members.with_posterior(latent.ensemble)
            ensemble = self.ensemble._replace(members=members)
            return replace(self.with_posterior(latent.inner), ensemble=ensemble)
        grown = cast(Process, latent)
        return replace(self, samples=grown.samples, solution=grown.solution, jitter=grown.jitter)

    def __getitem__(self, index: Any) -> "FitRecord":
        """Return some batch entries, without the warp, the jump or the kernels that none uses."""
        self.variance[index]  # raises IndexError beyond the batch dimensions
        picked = map_tensors(lambda tensor: tensor[index], self)
        if picked.warp is not None and (picked.warp.power == 1).all():
            picked = replace(picked, warp=None)
        if picked.jump is not None and not picked.jump.border.found.any():
            picked = replace(picked, jump=None)
        return replace(picked, family=picked.family.narrowed(picked.theta))

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle keeps: the fields, and nothing that is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
