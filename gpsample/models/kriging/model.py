"""A fitted Kriging model: a frozen value that holds its factorisation."""

import html
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from gpsample.core import limits, options
from gpsample.core.arrays import Values, as_tensor, computing, map_tensors
from gpsample.core.errors import InputError
from gpsample.models.kriging import archive, exact
from gpsample.models.kriging.data import read_pairs, read_points
from gpsample.models.kriging.exact import Exact
from gpsample.models.kriging.kernels import Family
from gpsample.models.kriging.repeats import Noise
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.variogram import Variogram
from gpsample.models.kriging.warps import Warp
from gpsample.models.kriging.window import Window
from gpsample.models.kriging.window_fitting import pooled_variance
from gpsample.models.placement import at_home, home_for, on_query_device
from gpsample.models.surrogate import Prediction
from gpsample.question.space import Space
from gpsample_kernels import gls, likelihood
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.neighbours import Neighbours
from gpsample_kernels.streams import Stream


@dataclass(frozen=True, eq=False, repr=False)
class KrigingModel:
    """What `Kriging.fit` returns. Everything it takes and gives is in the data's own units.

    Attributes:
        nugget: [...], the noise variance as a share of the process variance.
        jitter: [...], what else had to be added to the diagonal for it to factorise.
        warp: The map from outputs to the latent values that the process models; None if the same.
        widening: [...], by which every predicted std has been multiplied to calibrate it.
    """

    family: Family
    theta: Tensor
    nugget: Tensor
    jitter: Tensor
    samples: Samples
    solution: gls.Solution | Neighbours  # the factorisation, or what finds each point's window
    variance: Tensor  # σ² [...] of the standardised outputs
    optima: Tensor  # [..., v, p]: where the search ended for each variant, for a warm start
    choice: Tensor  # [...]: the variant in use
    space: Space | None = None  # if set, the samples are in its unit cube and queries are not
    robust: bool = False  # whether the trend is a median, which conditioning then leaves alone
    warp: Warp | None = None
    warp_choice: Tensor | None = None  # [...]: which of the candidates that is, for a warm start
    widening: Tensor | None = None
    noise_surface: "KrigingModel | None" = None  # of the noise's relative log-variance
    home: torch.device | None = None  # where answers without a query go, if not to its own device

    @classmethod
    def factorise(
        cls,
        family: Family,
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
        system = samples.system()
        solution: gls.Solution | Neighbours
        if window is None:
            solution, jitter = exact.solve(family, theta, nugget, variance, system)
        else:
            lengthscale, jitter = theta[..., : samples.x.shape[-1]].exp(), torch.zeros_like(nugget)
            solution = Neighbours.among(samples.x, samples.mask, lengthscale, window)
        if variance is None:
            if isinstance(solution, Neighbours):
                variance = pooled_variance(family, theta, nugget, samples, solution.count)
            else:
                whole = system.with_scatter(solution, nugget)
                variance = likelihood.process_variance(whole, system.results)
            # Outputs that never vary say nothing of how much they might, so assume their own size.
            variance = variance.where(~samples.flat, 1)
        return cls(family, theta, nugget, jitter, samples, solution, variance, optima, choice)

    def with_median_level(self) -> "KrigingModel":
        """This model with its constant trend at the level that most of the function has."""
        if isinstance(self.solution, Neighbours):  # each window has a level of its own
            return self
        level = gls.median_level(self.solution, self.variance.sqrt())
        return replace(self, solution=gls.with_level(self.solution, level), robust=True)

    @property
    def window(self) -> int | None:
        """How many samples each prediction is made from; None if from all."""
        return self.solution.count if isinstance(self.solution, Neighbours) else None

    @cached_property
    def process(self) -> Exact | Window:
        """The Gaussian process of the latent outputs, which does the work."""
        if self.warp is not None:
            return self.latent.process
        if isinstance(self.solution, Neighbours):
            return Window(*self._shared, self.solution)
        return Exact(*self._shared, self.solution)

    @cached_property
    def exact(self) -> Exact:
        """The same, with no window. That may take long, or be refused for its size."""
        if isinstance(self.process, Exact):
            return self.process
        limits.require_exact(self.batch_shape.numel(), self.samples.y.shape[-1], self.device)
        found = self.family, self.theta, self.nugget, self.variance, self.process.system
        return Exact(*self._shared, exact.solve(*found)[0])

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written `...` in every shape."""
        return self.samples.y.shape[:-1]

    @property
    def device(self) -> torch.device:
        """Where it computes."""
        return self.theta.device

    @property
    def kernel(self) -> str | list[str]:
        """The kernel's name, or a flat list of names if batch entries chose differently."""
        names = self.family.names(self.theta)
        return names[0] if len(set(names)) == 1 else names

    @property
    @at_home
    def kernel_parameters(self) -> dict[str, Tensor]:
        """The kernel's parameters by name, such as "lengthscale" and "exponent", each [..., k]."""
        parameters = self.family.parameters(self.theta, self.samples.x.shape[-1])
        if self.space is not None:
            parameters["lengthscale"] = self.space.stretch(parameters["lengthscale"])
        return parameters

    @property
    def lengthscale(self) -> Tensor:
        """[..., d]; in natural logarithms for an input on a log scale."""
        return self.kernel_parameters["lengthscale"]

    @cached_property
    def latent(self) -> "KrigingModel":
        """The model of the warped outputs, whose posterior is exactly normal."""
        return self if self.warp is None else replace(self, warp=None)

    @property
    @at_home
    def results(self) -> Tensor:
        """The outputs [..., n] that it was fitted to; NaN where masked."""
        return self._unwarped(self.samples.results)

    @at_home
    def transform(self, name: str = "y") -> str:
        """What the process models, such as "ln y", for the output `name` of one batch entry."""
        if self.batch_shape:
            raise InputError("Each batch entry has its own warp; take one, as in model[0].")
        return self.warp.formula(name, self.results[self.results.isfinite()]) if self.warp else name

    @property
    @at_home
    def process_std(self) -> Tensor:
        """σ [...]: how far the function strays from its trend; with a warp, at the median."""
        return self._stretched(self._sigma[..., None])[..., 0]

    @property
    @at_home
    def noise_std(self) -> Tensor:
        """τ = √nugget·σ [...]: the noise in one sample, or its root mean square if it varies.

        With several fidelities, it is that of the last.
        """
        fitted, samples = self.nugget.sqrt() * self.process_std, self.samples
        if samples.rows is None:
            return fitted
        squares = self.latent.noise_of_results().square()
        if samples.levels is not None:
            squares = squares.where(samples.at_last_level, math.nan)
        usual = self._stretched(squares.nanmean(-1, True).sqrt())[..., 0]
        return usual.where(usual.isfinite(), fitted)

    @on_query_device
    def noise_at(self, x: Values) -> Tensor:
        """The std [..., m] of the noise in a new result at `x` [..., m, d]."""
        mean = self.latent.predict_mean(x)
        noise = self._new_noise(self._read(x), mean).variance(self._fitted_noise)
        return self._stretched(noise.sqrt(), mean)

    @at_home
    def noise_of_results(self) -> Tensor:
        """The std [..., n] of the noise in each result that it was fitted to."""
        rows, fitted = self.samples.rows, self._fitted_noise
        noise = (fitted if rows is None else rows.noise.variance(fitted)) + 0 * self.samples.results
        return self._stretched(noise.sqrt(), self.samples.results)

    @property
    @at_home
    def log_likelihood(self) -> Tensor:
        """−(n log 2πσ² + log det R + n)/2 [...]; differentiable in a fixed `lengthscale`.

        It is that of every result in its own units, so with the warp's Jacobian. Under a window it
        is that of the exact model with the same hyperparameters.
        """
        count = self.process.system.results
        value = self.exact.log_likelihood - count * self.samples.scale[..., 0].log()
        if (slopes := self.samples.derivatives) is not None:
            at = self._unwarped(self.samples.y.gather(-1, slopes.sample))
            stretch = self.samples.span.gather(-1, slopes.axis).log()
            stretch = stretch if self.warp is None else stretch + self.warp.log_slope(at)
            value = value + (stretch * slopes.mask).sum(-1)
        return value if self.warp is None else value + self.warp.log_slope(self.results).nansum(-1)

    @property
    @at_home
    def uninformative(self) -> Tensor:
        """[...], true where the fit is no more likely than uncorrelated data (Sasena 2002, 3.7.1).

        A gain of up to ½ in log-likelihood counts as none: one free parameter gains that by chance.
        """
        return self.process.uninformative

    @on_query_device
    def predict(self, x: Values) -> Prediction:
        """The mean and standard deviation [..., m] at `x` [..., m, d], differentiable in `x`.

        With a warp they are the median, and the 95% `interval`'s width over 2 × 1.96.
        """
        if self.warp is not None:
            return self.warp.back(self.latent.predict(x))
        return self.process.predict(self._read(x))

    @on_query_device
    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [..., m] between which the noise-free output lies with probability `level`."""
        return self.predict_with_interval(x, level)[2:]

    @on_query_device
    def predict_with_interval(
        self, x: Values, level: float = 0.95
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `predict` and `interval` give, in the time of one of them."""
        z = NormalDist().inv_cdf(0.5 + options.probability(level, "level") / 2)
        latent = self.latent.predict(x)
        low, high = (self._unwarped(latent.mean + side * latent.std) for side in (-z, z))
        mean, std = latent if self.warp is None else self.warp.back(latent)
        return mean, std, low, high

    @on_query_device
    def predict_mean(self, x: Values) -> Tensor:
        """The mean alone [..., m], which costs the exact model n operations instead of n²."""
        return self._unwarped(self.process.mean(self._read(x)))

    @property
    @at_home
    def largest_std(self) -> Tensor:
        """[...], a std that no prediction exceeds; infinite where no such bound is known."""
        radial = isinstance(self.process, Exact) and self.process.is_radial
        if not radial or self.warp is not None or self.samples.noise is not None:
            return torch.full_like(self.variance, math.inf)
        # Kriging does no worse than copying one sample.
        return self.spread * (2 + self.nugget + self.jitter).sqrt()

    def moments(self, x: Tensor) -> Prediction:
        """`predict` for inner loops: no checks, no chunks and no change of units for `x`."""
        latent = self.process.moments(x)
        return latent if self.warp is None else self.warp.back(latent)

    @on_query_device
    def covariance(self, x: Values, other: Values | None = None) -> Tensor:
        """The posterior covariance [..., m, k] between `x` [..., m, d] and `other`, or itself."""
        if self.warp is not None:  # the latent correlation, with the stds of `predict`
            ends = x, x if other is None else other
            ratios = (self.predict(end).std / self.latent.predict(end).std for end in ends)
            one, two = (ratio.to(self.device) for ratio in ratios)
            return self.latent.covariance(x, other) * one[..., None] * two[..., None, :]
        a = self._read(x)
        return self.process.covariance(a, a if other is None else self._read(other))

    @on_query_device
    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """`count` joint draws [count, ..., m] of the noise-free function at `x` [..., m, d]."""
        if self.warp is not None:
            return self.warp.inverse(self.latent.sample(x, count, seed))
        mean, sigma = self.predict_mean(x), self.spread[..., None]
        relative = self.covariance(x) / sigma[..., None].square()
        factor, _ = jittered_cholesky(relative, self.process.size)
        seeds = torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=mean.device)
        normal = Stream.from_seeds(seeds).normal(*mean.shape, options.whole(count, "count"))
        return mean + sigma * (factor @ normal).movedim(-1, 0)

    @at_home
    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        """Each sample as predicted from the others: mean and std [..., n].

        A design is left out with all its repeats, levels and derivatives. As in `predict`, the std
        leaves out the noise. A masked sample gets NaN. So does an entry with too few, which is an
        error if `strict`. The exact model has a closed form. Under a window each sample costs a
        prediction, so it can pay to name the `rows` [..., m] that are wanted.
        """
        if self.warp is not None:
            return self.warp.back(self.latent.loo(strict=strict, rows=rows))
        system, samples = self.process.system, self.samples
        enough = samples.count[..., None] > system.terms.shape[-1]
        if strict and not enough.all():
            raise InputError("Leave-one-out needs more samples than the trend has terms.")
        designs, used = samples.designs_of(None if rows is None else rows.to(self.device))
        error, relative = self.process.leave_one_out(designs)
        noise = system.diagonal(self.nugget, self.variance)[..., -samples.y.shape[-1] :]
        noise = (noise + self.jitter[..., None]).expand_as(samples.y).gather(-1, designs)
        std = (relative - noise).clamp_min(gls.LEAST_VARIANCE).sqrt() * self.spread[..., None]
        mean = samples.y.gather(-1, designs) - error * samples.scale
        return Prediction(*(field.where(enough & used, math.nan) for field in (mean, std)))

    @at_home
    def variogram(self, bins: int = 15) -> Variogram:
        """The experimental variogram of one batch entry's latent outputs, beside the model's.

        It takes 2,000 of the samples at most.
        """
        if self.batch_shape:
            raise InputError("Each batch entry has its own variogram; take one, as in model[0].")
        if self.samples.levels is not None or self.samples.derivatives is not None:
            raise InputError("A model with gradients or several fidelities has no one variogram.")
        named = self.family.parameters(self.theta, self.samples.x.shape[-1])
        if self.samples.count < 3 or "lengthscale" not in named:
            raise InputError("A variogram needs three samples, and a kernel with lengthscales.")
        with computing():
            return Variogram.of(self.process, named["lengthscale"], options.whole(bins, "bins"))

    def condition(self, x: Values, y: Values) -> "KrigingModel":
        """The model that has also seen `x` [..., m, d] and `y` [..., m], in O(n²m).

        The trend is estimated again; the kernel, the warp, the nugget and σ stay as they are.
        """
        x, y, _ = read_pairs(self._read(x), y, batch=self.batch_shape)
        y = y if self.warp is None else self.warp(y)
        samples = self.samples.extended(x, y, noise := self._new_noise(x, y))
        if isinstance(self.solution, Neighbours):
            return replace(self, samples=samples, solution=self.solution.extended(x))
        solution, extra = self.exact.extended(x, noise, samples)
        if self.robust:
            solution = gls.with_level(solution, self.solution.coefficients)
        return replace(self, samples=samples, solution=solution, jitter=self.jitter + extra)

    def to_botorch(self, negate: bool = False) -> Any:
        """A BoTorch `Model` with this posterior. BoTorch maximises, so `negate` it to minimise."""
        from gpsample.models.botorch_view import BotorchView  # BoTorch is slow to import

        x = self.samples.x if self.space is None else self.space.from_unit(self.samples.x)
        return BotorchView(self, x.to(self.home or self.device), -1 if negate else 1)

    def save(self, path: archive.PathLike) -> None:
        """Write a versioned NumPy archive, with no pickle."""
        archive.save(path, {"y": self.to_stored()})

    @classmethod
    def load(cls, path: archive.PathLike, device: str | torch.device = "auto") -> "KrigingModel":
        """Read what `save` wrote, on any device."""
        models, header = archive.load(path, device, cls.from_stored)
        if len(models) > 1 or header.get("logged"):
            raise InputError(f"{path} holds more than a plain model; use gs.Emulator.load.")
        return models.popitem()[1]

    def to_stored(self) -> archive.Stored:
        """What a file keeps: all but the factorisation."""
        own: dict[str, Any] = vars(self) | {"window": self.window}
        own["level"] = None if self.window else self.exact.solution.coefficients
        own["noise_surface"] = self.noise_surface and self.noise_surface.to_stored()
        return archive.Stored(*(own[name] for name in archive.Stored._fields))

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
        return replace(model, noise_surface=surface, home=home_for(model.device), **rest)

    def in_units_of(self, space: Space) -> "KrigingModel":
        """This model of the unit cube of `space`, for queries in the inputs' own units."""
        return replace(self, space=space, home=home_for(self.device))

    def __getitem__(self, index: int | slice | tuple[int | slice, ...] | None) -> "KrigingModel":
        """Some entries of a batched model."""
        self.variance[index]  # raises IndexError beyond the batch dimensions
        picked = map_tensors(lambda field: field[index], self)
        if picked.warp is not None and (picked.warp.power == 1).all():
            picked = replace(picked, warp=None)
        return replace(picked, family=picked.family.narrowed(picked.theta))

    def __repr__(self) -> str:
        n, dim = self.samples.x.shape[-2], self.lengthscale.shape[-1]
        sizes = f"n={n}, d={dim}" + f", window={self.window}" * bool(self.window)
        if self.batch_shape:
            return f"KrigingModel(batch={list(self.batch_shape)}, {sizes})"
        warp = f"warp={self.transform()!r}, " * (self.warp is not None)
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

    def relate(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """The correlations of `x` with the samples, and its trend terms."""
        return self.exact.relate(x, exact)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def _shared(self) -> tuple[Family, Tensor, Tensor, Tensor, Samples, Tensor, Tensor]:
        """The fields of a `Process`."""
        hyperparameters = self.family, self.theta, self.nugget, self.jitter
        return *hyperparameters, self.samples, self.variance, self.spread

    @property
    def _sigma(self) -> Tensor:
        """σ [...] of the latent values."""
        return self.variance.sqrt() * self.samples.scale[..., 0]

    @property
    def spread(self) -> Tensor:
        """The same as predictions take it, which is with the `widening`."""
        return self._sigma if self.widening is None else self._sigma * self.widening

    @property
    def _fitted_noise(self) -> Tensor:
        """The latent variance [..., 1] of the noise that was fitted."""
        return (self.nugget * self._sigma.square())[..., None]

    def _new_noise(self, x: Tensor, like: Tensor) -> Noise:
        """The noise of new results at `x`, shaped `like` them. If known so far, it is the usual."""
        surface, rows = self.noise_surface, self.samples.rows
        share = torch.ones_like(like) * self.family.noise_share(x, self.theta)
        share = share if surface is None else share * surface.predict_mean(x).exp()
        if rows is None or (known := rows.noise.known) is None:
            return Noise(share, None)
        fitted = ((rows.noise.share > 0) & rows.y.isfinite()).any(-1, keepdim=True)
        usual = (known + 0 * rows.y).nanmedian(-1, keepdim=True).values
        return Noise(share * fitted, usual * ~fitted + 0 * like)

    def _unwarped(self, latent: Tensor) -> Tensor:
        return latent if self.warp is None else self.warp.inverse(latent)

    def _stretched(self, std: Tensor, at: Tensor | None = None) -> Tensor:
        """A small latent `std` in the outputs' units, at these latent values or their median."""
        if self.warp is None:
            return std
        at = self.samples.results.nanmedian(-1, keepdim=True).values if at is None else at
        return std / self.warp.log_slope(self.warp.inverse(at)).exp()

    def _read(self, x: Values) -> Tensor:
        device, dim = self.device, self.samples.x.shape[-1]
        if self.space is not None:
            x = self.space.to_unit(own := self.space.read(x, device=device, query=True))
            x = x if self.samples.levels is None else self.space.with_level(x, own)
        x = as_tensor(x, "x", device)
        dim += self.samples.levels is not None and x.ndim > 1 and x.shape[-1] == dim + 1
        return read_points(x, self.batch_shape, dim)
