"""A fitted Kriging model: the record of a fit, and the front of the parts that predict."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from statistics import NormalDist
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from gpsample.core import InputError, Values, computing, limits, map_tensors, options
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp import archive
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.jumps.branched import Border, Branched
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.module import KrigingModule
from gpsample.engine.gp.posterior.exact import Exact, solve
from gpsample.engine.gp.posterior.neighbourhoods import pooled_variance
from gpsample.engine.gp.posterior.process import Process
from gpsample.engine.gp.posterior.variogram import Variogram
from gpsample.engine.gp.posterior.window import Windowed
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.units import InUnits, home_for
from gpsample.engine.models.warped import Warped
from gpsample.engine.models.warps import Warp
from gpsample_kernels import Stream, cached_with_graph, gls, likelihood
from gpsample_kernels.neighbours import Neighbours


class Jump(NamedTuple):
    """The `second` branch of a model whose own samples are the first, and their `border`."""

    second: "KrigingModel"
    border: Border


@dataclass(frozen=True, eq=False, repr=False)
class KrigingModel(InUnits):
    """What `Kriging.fit` returns. Everything it takes and gives is in the data's own units.

    Attributes:
        nugget: [...], the noise variance as a share of the process variance.
        jitter: [...], what else had to be added to the diagonal for it to factorise.
        warp: The map from outputs to the latent values that the process models; None if the same.
        widening: [...], by which every predicted std has been multiplied to calibrate it.
        jump: Set where the results fall on two branches. Predictions are then of both, and the
            kernel, the lengthscales and the likelihood are those of the first.
    """

    family: Kernel
    theta: Tensor
    nugget: Tensor
    jitter: Tensor
    samples: Samples
    solution: gls.Solution | Neighbours  # the factorisation, or what finds each point's window
    variance: Tensor  # σ² [...] of the standardised outputs
    optima: Tensor  # [..., v, p]: where the search ended for each variant, for a warm start
    choice: Tensor  # [...]: the variant in use
    space: UserSpace | None = None  # if set, the samples are in its unit cube and queries are not
    robust: bool = False  # whether the trend is a median, which conditioning then leaves alone
    warp: Warp | None = None
    warp_choice: Tensor | None = None  # [...]: which of the candidates that is, for a warm start
    widening: Tensor | None = None
    noise_surface: "KrigingModel | None" = None  # of the noise's relative log-variance
    home: torch.device | None = None  # where answers without a query go, if not to its own device
    output: str = "y"
    units: Mapping[str, str] = field(default_factory=dict)
    jump: Jump | None = None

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
    ) -> "KrigingModel":
        """The model of `samples` at the given hyperparameters. By default σ² is the likeliest.

        With a `window`, nothing is factorised until a point is asked for.
        """
        solution: gls.Solution | Neighbours
        if window is None:
            solution, jitter = solve(family, theta, nugget, variance, system := samples.system)
        else:
            lengthscale, jitter = theta[..., : samples.x.shape[-1]].exp(), torch.zeros_like(nugget)
            solution = Neighbours.among(samples.x, samples.mask, lengthscale, window)
        if variance is None:
            if window is None:
                whole = system.with_scatter(cast(gls.Solution, solution), nugget)
                variance = likelihood.process_variance(whole, system.result_count)
            else:
                variance = pooled_variance(family, theta, nugget, samples, window)
            # Outputs that never vary say nothing of how much they might, so assume their own size.
            variance = variance.where(~samples.flat, 1)
        return cls(family, theta, nugget, jitter, samples, solution, variance, optima, choice)

    @cached_with_graph
    def process(self) -> Process:
        """The Gaussian process of the latent outputs: exact, or with a moving window."""
        if self.warp is not None:
            return self.latent.process
        return (Windowed if isinstance(self.solution, Neighbours) else Exact).of(self)

    @cached_with_graph
    def inner(self) -> Model:  # type: ignore[override,unused-ignore]
        """The `process`, beside any second branch and within any warp."""
        model: Model = self.process
        if self.jump is not None:
            model = Branched(model, self.jump.second.process, self.jump.border)
        return model if self.warp is None else Warped(model, self.warp)

    @cached_with_graph
    def latent(self) -> "KrigingModel":
        """The model of the warped outputs, whose posterior is exactly normal."""
        return self if self.warp is None else replace(self, warp=None)

    @cached_with_graph
    def exact(self) -> Exact:
        """The `process` without a window. That may take long, or be refused for its size."""
        if self.window is None:
            return cast(Exact, self.process)
        limits.require_exact(self.batch_shape.numel(), self.samples.y.shape[-1], self.device)
        found = self.family, self.theta, self.nugget, self.variance, self.process.system
        return Exact.of(self, solution=solve(*found)[0])

    @property
    def warm_start(self) -> WarmStart:  # type: ignore[override]
        """The hyperparameters from which a later fit starts."""
        jumped = None if self.jump is None else self.jump.border.second
        return WarmStart(self.optima, self.choice, self.warp_choice, jumped)

    @property
    def kernel(self) -> str | list[str]:
        """The kernel's name, or a flat list of names if batch entries chose differently."""
        names = self.family.names(self.theta)
        return names[0] if len(set(names)) == 1 else names

    @property
    def kernel_parameters(self) -> dict[str, Tensor]:
        """The kernel's parameters by name, such as "lengthscale" and "exponent", each [..., k]."""
        parameters = self.family.parameters(self.theta, self._dim)
        if self.space is not None:
            parameters["lengthscale"] = self.space.stretch(parameters["lengthscale"])
        return {name: self._at_home(value) for name, value in parameters.items()}

    @property
    def lengthscale(self) -> Tensor:
        """The correlation lengths [..., d]; in natural logarithms for an input on a log scale."""
        return self.kernel_parameters["lengthscale"]

    @property
    def process_std(self) -> Tensor:
        """σ [...]: how far the function strays from its trend; with a warp, at the median."""
        return self._at_home(self.inner.unwarp_std(self.process.sigma[..., None])[..., 0])

    @property
    def log_likelihood(self) -> Tensor:
        """−(n log 2πσ² + log det R + (y − Fβ)ᵀR⁻¹(y − Fβ)/σ²)/2 [...].

        It is that of every result in its own units, so with the warp's Jacobian. Under a window it
        is that of the exact model with the same hyperparameters.
        """
        value = self.exact.log_likelihood + self.samples.log_jacobian(self.warp)
        return self._at_home(value)

    @property
    def uninformative(self) -> Tensor:
        """[...], true where the fit is no more likely than uncorrelated data (Sasena 2002, 3.7.1).

        A gain of up to ½ in log-likelihood counts as none: one free parameter gains that by chance.
        """
        return self._at_home(self.process.uninformative)

    def transform(self, name: str = "y") -> str:
        """What the process models, such as "ln y", for the output `name` of one batch entry."""
        if self.batch_shape:
            raise InputError("Each batch entry has its own warp; take one, as in model[0].")
        return self.inner.transform(name)

    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [..., m] between which the noise-free output lies with probability `level`."""
        return self.predict_with_interval(x, level)[2:]

    def predict_with_interval(
        self, x: Values, level: float = 0.95
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `predict` and `interval` give, in the time of one of them."""
        z = NormalDist().inv_cdf(0.5 + options.probability(level, "level") / 2)

        def work(x: Tensor) -> Tensor:
            latent = self.inner.latent.predict(x)
            if self.jump is None:
                ends = latent.mean - z * latent.std, latent.mean + z * latent.std
            else:
                ends = self.branched.interval(x, z)
            return torch.stack([*self._unwarped(latent), *map(self.inner.unwarp, ends)])

        mean, std, low, high = self._at(x, work)
        return mean, std, low, high

    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """`count` joint draws [count, ..., m] of the noise-free function at `x` [..., m, d]."""
        seeds = torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=self.device)
        draws = options.whole(count, "count"), Stream.from_seeds(seeds)
        latent = self.branched or self.process
        return self._at(x, lambda x: self.inner.unwarp(latent.sample(x, *draws)))

    def variogram(self, bins: int = 15) -> Variogram:
        """The experimental variogram of one batch entry's latent outputs, beside the model's.

        It takes 2,000 of the samples at most.
        """
        with computing():
            return self._at_home(Variogram.of(self.process, options.whole(bins, "bins")))

    def relate(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """The correlations [..., m, n] of `x` with the samples, and its trend terms [..., m, t]."""
        return self.exact.predictor.cross_and_terms(x, exact)

    def with_median_level(self) -> "KrigingModel":
        """This model with its constant trend at the level that most of the function has."""
        if self.window:  # each window has a level of its own
            return self
        level = gls.median_level(self.exact.solution, self.variance.sqrt())
        return replace(self, solution=gls.with_level(self.exact.solution, level), robust=True)

    @property
    def level(self) -> Tensor | None:
        """A `robust` model's constant trend [..., 1, 1], standardised."""
        return self.exact.solution.coefficients if self.robust and not self.window else None

    def refactorised(self, window: int | None, level: Tensor | None) -> "KrigingModel":
        """This model, solved anew for its present fields; with its trend at any given `level`."""
        found = self.theta, self.nugget, self.samples, self.optima, self.choice, self.variance
        new = self.factorise(self.family, *found, window)
        solution: Any = new.solution
        solution = solution if level is None else gls.with_level(solution, level)
        return replace(self, solution=solution, jitter=new.jitter)

    def to_module(self, trainable: bool = True) -> KrigingModule:
        """An `nn.Module` from x to the mean and std. Unless `trainable`, it keeps the factor."""
        if self.jump is not None and trainable:
            raise InputError("A model with a jump cannot be trained; give trainable=False.")
        return KrigingModule(self, options.flag(trainable, "trainable"))

    def to_botorch(self, negate: bool = False) -> Any:
        """A BoTorch `Model` with this posterior. BoTorch maximises, so `negate` it to minimise."""
        from gpsample.engine.models.botorch_view import BotorchView  # BoTorch is slow to import

        x = self.samples.x if self.space is None else self.space.from_unit(self.samples.x)
        return BotorchView(self, x.to(self.home or self.device), -1 if negate else 1)

    def save(self, path: archive.PathLike, *, overwrite: bool = False) -> None:
        """Write a versioned NumPy archive, with no pickle.

        A file that is not a gpsample model is replaced only with `overwrite`.
        """
        archive.save(
            path, {self.output: self.to_stored()}, overwrite=overwrite, units=dict(self.units)
        )

    @classmethod
    def load(cls, path: archive.PathLike, device: str | torch.device = "auto") -> "KrigingModel":
        """Read what `save` wrote, on any device."""
        models, header = archive.load(path, device, cls.from_stored)
        if len(models) > 1 or header.get("logged"):
            raise InputError(f"{path} holds more than a plain model; use gs.Emulator.load.")
        name, model = models.popitem()
        return replace(model, output=name, units=header.get("units", {}))

    def to_stored(self) -> archive.Stored:
        """What a file keeps: all but the factorisation."""
        kept = archive.Stored(**self.__getstate__(), window=self.window)
        kept.level = self.level
        kept.noise_surface = self.noise_surface and self.noise_surface.to_stored()
        kept.jump = self.jump and self.jump._replace(second=self.jump.second.to_stored())  # type: ignore[arg-type]
        kept.solution = None
        return kept

    @classmethod
    def from_stored(cls, kept: archive.Stored) -> "KrigingModel":
        """The model that `to_stored` came from."""
        found = kept.theta, kept.nugget, kept.samples, kept.optima, kept.choice, kept.variance
        model = cls.factorise(kept.family, *found, kept.window)
        if kept.robust and kept.level is not None:
            model = replace(model, solution=gls.with_level(model.exact.solution, kept.level))
        rest = {n: getattr(kept, n) for n in ("space", "robust", "warp", "warp_choice", "widening")}
        surface = kept.noise_surface and cls.from_stored(kept.noise_surface)
        surface = surface and replace(surface, home=None)
        if kept.jump is not None:
            second, border = kept.jump
            rest["jump"] = Jump(replace(cls.from_stored(second), home=None), border)
        return replace(model, noise_surface=surface, home=home_for(model.device), **rest)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...] | None) -> "KrigingModel":
        """Some entries of a batched model."""
        self.variance[index]  # raises IndexError beyond the batch dimensions
        picked = map_tensors(lambda part: part[index], self)
        if picked.warp is not None and (picked.warp.power == 1).all():
            picked = replace(picked, warp=None)
        if picked.jump is not None and not picked.jump.border.found.any():
            picked = replace(picked, jump=None)
        return replace(picked, family=picked.family.narrowed(picked.theta))

    def __repr__(self) -> str:
        n, dim = self.samples.x.shape[-2], self.lengthscale.shape[-1]
        sizes = f"n={n}, d={dim}" + f", window={self.window}" * bool(self.window)
        if self.batch_shape:
            return f"KrigingModel(batch={list(self.batch_shape)}, {sizes})"
        warp = f"warp={self.transform(self.output)!r}, " * (self.warp is not None)
        warp += "jump=True, " * (self.jump is not None)
        noise = self.noise_std.item()
        return f"KrigingModel(kernel={self.kernel!r}, {warp}{sizes}, noise_std={noise:.3g})"

    def _repr_html_(self) -> str:
        lines = [repr(self)]
        if not self.batch_shape:
            lengths = self.lengthscale.tolist()
            names = self.space.names if self.space else [f"x{i + 1}" for i in range(len(lengths))]
            pairs = [f"{name} {length:.3g}" for name, length in zip(names, lengths, strict=True)]
            lines.append(f"Lengthscales: {', '.join(pairs[:20])}{' …' * (len(pairs) > 20)}")
            lines.append(f"σ = {self.process_std:.3g}")
            lines[-1] += "" if self.window else f", log-likelihood {self.log_likelihood:.1f}"
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def _dim(self) -> int:
        return self.samples.x.shape[-1]

    def _around(self, inner: Model) -> Self:
        if (branched := inner.branched) is not None and self.jump is not None:
            jump = Jump(self.jump.second._around(branched.second), branched.border)
            return replace(self._around(branched.first), jump=jump)
        grown = cast(Process, inner.latent)
        return replace(self, samples=grown.samples, solution=grown.solution, jitter=grown.jitter)


def require_kriging(model: Any) -> None:
    """Refuse a user's `model` that is not a fitted Kriging model."""
    if not isinstance(model, KrigingModel):
        raise InputError(
            f"model must be a Kriging model, which is what gs.Kriging().fit returns, not "
            f"{model!r:.80}."
        )
