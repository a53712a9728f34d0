"""A fitted Kriging model: a frozen value that holds its factorisation."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.arrays import Values, as_tensor, map_tensors, require_finite
from gpsample.core.errors import InputError
from gpsample.models.kriging import archive
from gpsample.models.kriging.data import read_pairs
from gpsample.models.kriging.kernels import Family
from gpsample.models.kriging.repeats import Noise
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.system import System
from gpsample.models.kriging.warps import Warp
from gpsample.models.placement import at_home, home_for, on_query_device
from gpsample.models.surrogate import Prediction
from gpsample.question.space import Space
from gpsample_kernels import gls, likelihood
from gpsample_kernels.cholesky import add_diagonal, extend_cholesky, jittered_cholesky
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.prediction import Predictor
from gpsample_kernels.streams import Stream
from gpsample_kernels.threads import threads_for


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
    solution: gls.Solution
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
    ) -> "KrigingModel":
        """The model of `samples` at the given hyperparameters. By default σ² is the likeliest."""
        system = samples.system()
        matrix = system.with_noise(family(system.x, system.x, theta, exact=True), nugget, variance)
        factor, jitter = jittered_cholesky(matrix, _size(family, samples.x, theta))
        solution = gls.solve(factor, system.terms, system.y)
        if variance is None:
            whole = _with_scatter(solution, system, nugget)
            # Outputs that never vary say nothing of how much they might, so assume their own size.
            variance = likelihood.process_variance(whole, system.results).where(~samples.flat, 1)
        return cls(family, theta, nugget, jitter, samples, solution, variance, optima, choice)

    def with_median_level(self) -> "KrigingModel":
        """This model with its constant trend at the level that most of the function has."""
        level = gls.median_level(self.solution, self.variance.sqrt())
        return replace(self, solution=gls.with_level(self.solution, level), robust=True)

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
            squares = squares.where(
                samples.by_row(samples.levels) == samples.trend.levels - 1, math.nan
            )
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

        It is that of every result in its own units, so with the warp's Jacobian.
        """
        system, rows = self.samples.system(), self.samples.rows
        whole, count = _with_scatter(self.solution, system, self.nugget), system.results
        if system.has_known_noise:
            value = likelihood.at_variance(whole, count, self.variance)
        else:
            value = likelihood.concentrated(whole, count)
        value = value - count * self.samples.scale[..., 0].log()
        if rows is not None:
            value = value + rows.constant.sum(-1) - 0.5 * (count - system.count).xlogy(self.nugget)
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
        system, factor = self.samples.system(), self.solution.factor
        identity = torch.diag_embed(torch.ones_like(factor[..., 0]))
        plateau = likelihood.concentrated(gls.solve(identity, system.terms, system.y), system.count)
        gain = likelihood.concentrated(self.solution, system.count) - plateau
        # With a sample or two to spare, or outputs that the trend explains, there is no question.
        unexplained = plateau < 15 * system.count
        return (gain <= 0.5) & unexplained & (system.count > system.terms.shape[-1] + 2)

    @on_query_device
    def predict(self, x: Values) -> Prediction:
        """The mean and standard deviation [..., m] at `x` [..., m, d], differentiable in `x`.

        With a warp they are the median, and the 95% `interval`'s width over 2 × 1.96.
        """
        if self.warp is not None:
            return self.warp.back(self.latent.predict(x))
        points, n = self._read(x), self.samples.x.shape[-2]
        moments: Callable[[Tensor], tuple[Tensor, Tensor]] = self.moments
        if self._predictor and n > 256 and points.shape[-2] > 8 * n and not points.requires_grad:
            moments = self._predictor.for_many().moments
        return Prediction(*self._in_chunks(moments, points))

    @on_query_device
    def interval(self, x: Values, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [..., m] between which the noise-free output lies with probability `level`."""
        if not 0 < options.real(level, "level") < 1:
            raise InputError(f"level is a probability and must lie between 0 and 1, not {level}.")
        (mean, std), z = self.latent.predict(x), NormalDist().inv_cdf(0.5 + level / 2)
        return self._unwarped(mean - z * std), self._unwarped(mean + z * std)

    @on_query_device
    def predict_mean(self, x: Values) -> Tensor:
        """The mean alone [..., m], which costs n operations a point instead of n²."""

        def mean(chunk: Tensor) -> tuple[Tensor]:
            if self._predictor is None or chunk.requires_grad:
                return (self._mean(*self.relate(chunk)),)
            return (self._predictor.mean(chunk),)

        return self._unwarped(self._in_chunks(mean, self._read(x), at_least=1)[0])

    @property
    @at_home
    def largest_std(self) -> Tensor:
        """[...], a std that no prediction exceeds; infinite where no such bound is known."""
        if self._predictor is None or self.warp is not None or self.samples.noise is not None:
            return torch.full_like(self.variance, math.inf)
        # Kriging does no worse than copying one sample.
        return self.spread * (2 + self.nugget + self.jitter).sqrt()

    def moments(self, x: Tensor) -> Prediction:
        """`predict` for inner loops: no checks, no chunks and no change of units for `x`."""
        if self.warp is not None:
            return self.warp.back(self.latent.moments(x))
        if self._predictor is not None and x.ndim <= self.theta.ndim + 1:
            return Prediction(*self._predictor.moments(x))
        cross, terms = self.relate(x)
        prior = self.family.diagonal(x, self.theta)
        relative = gls.variance(self.solution, cross, terms, prior).clamp_min(gls.LEAST_VARIANCE)
        return Prediction(self._mean(cross, terms), relative.sqrt() * self.spread[..., None])

    @on_query_device
    def covariance(self, x: Values, other: Values | None = None) -> Tensor:
        """The posterior covariance [..., m, k] between `x` [..., m, d] and `other`, or itself."""
        if self.warp is not None:  # the latent correlation, with the stds of `predict`
            ends = x, x if other is None else other
            ratios = (self.predict(end).std / self.latent.predict(end).std for end in ends)
            one, two = (ratio.to(self.device) for ratio in ratios)
            return self.latent.covariance(x, other) * one[..., None] * two[..., None, :]
        a = self._read(x)
        b = a if other is None else self._read(other)
        explained_a, trend_a = spread = gls.spread(self.solution, *self.relate(a))
        explained_b, trend_b = spread if b is a else gls.spread(self.solution, *self.relate(b))
        prior = self.family(a, b, self.theta, exact=True)
        relative = prior - explained_a.mT @ explained_b + trend_a.mT @ trend_b
        return relative * self.spread[..., None, None].square()

    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """The latent `covariance` with fixed `points` for inner loops, as `moments` is."""
        explained, trend = gls.spread(self.solution, *self.relate(points))
        unit = self.spread[..., None, None].square()

        def covariance(x: Tensor) -> Tensor:
            own, own_trend = gls.spread(self.solution, *self.relate(x))
            prior = self.family(x, points, self.theta)
            return (prior - own.mT @ explained + own_trend.mT @ trend) * unit

        return covariance

    def covariance_around(self, x: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """The latent means of k points [b, m, k, d] for each of `x`, and their covariances."""
        explained, trend = (f[..., None] for f in gls.spread(self.solution, *self.relate(x)))

        def moments(points: Tensor) -> tuple[Tensor, Tensor]:
            related, sizes = self.relate(points.flatten(1, 2)), points.shape[1:3]
            own, own_trend = (f.unflatten(-1, sizes) for f in gls.spread(self.solution, *related))
            prior = self.family(x.movedim(1, 0)[:, :, None], points.movedim(1, 0), self.theta)
            relative = prior[:, :, 0].movedim(0, 1) - (own * explained).sum(1)
            relative = relative + (own_trend * trend).sum(1)
            mean = self._mean(*related).unflatten(-1, sizes)
            return mean, relative * self.spread[:, None, None].square()

        return moments

    @on_query_device
    def sample(self, x: Values, count: int = 1, seed: int = 0) -> Tensor:
        """`count` joint draws [count, ..., m] of the noise-free function at `x` [..., m, d]."""
        if self.warp is not None:
            return self.warp.inverse(self.latent.sample(x, count, seed))
        mean, sigma = self.predict_mean(x), self.spread[..., None]
        size = _size(self.family, self.samples.x, self.theta)
        factor, _ = jittered_cholesky(self.covariance(x) / sigma[..., None].square(), size)
        seeds = torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=mean.device)
        normal = Stream.from_seeds(seeds).normal(*mean.shape, options.whole(count, "count"))
        return mean + sigma * (factor @ normal).movedim(-1, 0)

    @at_home
    def loo(self, *, strict: bool = True) -> Prediction:
        """Each sample as predicted from the others, in closed form: mean and std [..., n].

        A design is left out with all its repeats, levels and derivatives. As in `predict`, the std
        leaves out the noise. A masked sample gets NaN. So does an entry with too few, which is an
        error if `strict`.
        """
        if self.warp is not None:
            return self.warp.back(self.latent.loo(strict=strict))
        system = self.samples.system()
        enough = self.samples.count[..., None] > system.terms.shape[-1]
        if strict and not enough.all():
            raise InputError("Leave-one-out needs more samples than the trend has terms.")
        error, relative = self.samples.leave_one_out(self.solution)
        noise = system.diagonal(self.nugget, self.variance)[..., -error.shape[-1] :]
        noise = noise + self.jitter[..., None]
        std = (relative - noise).clamp_min(gls.LEAST_VARIANCE).sqrt() * self.spread[..., None]
        mean = self.samples.y - error * self.samples.scale
        return Prediction(*(self.samples.by_row(f.where(enough, math.nan)) for f in (mean, std)))

    def condition(self, x: Values, y: Values) -> "KrigingModel":
        """The model that has also seen `x` [..., m, d] and `y` [..., m], in O(n²m).

        The trend is estimated again; the kernel, the warp, the nugget and σ stay as they are.
        """
        x, y, _ = read_pairs(self._read(x), y, batch=self.batch_shape)
        cross, _ = self.relate(x, exact=True)
        y = y if self.warp is None else self.warp(y)
        noise, unit = self._new_noise(x, y), self._sigma[..., None].square()
        diagonal = noise.variance(self.nugget[..., None], unit) + self.jitter[..., None]
        corner = add_diagonal(self.family(x, x, self.theta, exact=True), diagonal)
        size = _size(self.family, x, self.theta)
        factor, extra = extend_cholesky(self.solution.factor, cross, corner, size)
        samples = self.samples.extended(x, y, noise)
        system = samples.system()
        solution = gls.solve(factor, system.terms, system.y)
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
        own: dict[str, Any] = vars(self) | {"level": self.solution.coefficients}
        own["noise_surface"] = self.noise_surface and self.noise_surface.to_stored()
        return archive.Stored(*(own[name] for name in archive.Stored._fields))

    @classmethod
    def from_stored(cls, kept: archive.Stored) -> "KrigingModel":
        """The model that `to_stored` came from."""
        found = kept.theta, kept.nugget, kept.samples, kept.optima, kept.choice, kept.variance
        model = cls.factorise(kept.family, *found)
        if kept.robust:
            model = replace(model, solution=gls.with_level(model.solution, kept.level))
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
        if self.batch_shape:
            return f"KrigingModel(batch={list(self.batch_shape)}, n={n}, d={dim})"
        warp = f"warp={self.transform()!r}, " * (self.warp is not None)
        noise = self.noise_std.item()
        return f"KrigingModel(kernel={self.kernel!r}, {warp}n={n}, d={dim}, noise_std={noise:.3g})"

    def _repr_html_(self) -> str:
        lines = [repr(self)]
        if not self.batch_shape:
            lengths = self.lengthscale.tolist()
            names = self.space.names if self.space else [f"x{i + 1}" for i in range(len(lengths))]
            pairs = [f"{name} {length:.3g}" for name, length in zip(names, lengths, strict=True)]
            lines.append(f"Lengthscales: {', '.join(pairs[:20])}{' …' * (len(pairs) > 20)}")
            lines.append(f"σ = {self.process_std:.3g}, log-likelihood {self.log_likelihood:.1f}")
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"

    def relate(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """The correlations of `x` with the samples, and its trend terms."""
        rows, mask = self.samples.tagged
        cross = self.family(x, rows, self.theta, exact)
        return cross if mask is None else cross * mask[..., None, :], self.samples.trend(x)

    @cached_property
    def _predictor(self) -> Predictor | None:
        """The fast path. It takes a constant trend, and has no gradient in the model itself."""
        profile, samples = self.family.profile_for(self.theta), self.samples
        fixed = (
            not self.solution.weights.requires_grad and self.theta.shape[:-1] == self.batch_shape
        )
        if profile is None or samples.trend.degree > 0 or not fixed:
            return None
        lengthscale = self.theta[..., None, : samples.x.shape[-1]].exp()
        units = samples.shift, samples.scale, self.spread[..., None]
        return Predictor.of(profile, samples.x, samples.mask, lengthscale, self.solution, units)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_predictor", "latent", "_in_place")
        }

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

    def _mean(self, cross: Tensor, terms: Tensor) -> Tensor:
        standardised = gls.mean(self.solution, cross, terms)
        return torch.addcmul(self.samples.shift, self.samples.scale, standardised)

    def _read(self, x: Values) -> Tensor:
        device, dim = self.device, self.samples.x.shape[-1]
        if self.space is not None:
            x = self.space.to_unit(own := self.space.read(x, device=device, query=True))
            x = x if self.samples.levels is None else self.space.with_level(x, own)
        x = as_tensor(x, "x", device)
        dim += self.samples.levels is not None and x.ndim > 1 and x.shape[-1] == dim + 1
        if x.ndim < 2 and (dim == 1 or x.numel() == dim):
            x = x.reshape(-1, dim)
        pairs = zip(reversed(x.shape[:-2]), reversed(self.batch_shape), strict=False)
        if x.ndim < 2 or x.shape[-1] != dim or any(a != b and 1 not in (a, b) for a, b in pairs):
            wanted = ", ".join(map(str, [*self.batch_shape, "m", dim]))
            raise InputError(f"x must have shape [{wanted}], or broadcast to it, not {[*x.shape]}.")
        require_finite(x, "x")
        return x

    def _in_chunks(
        self, function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, at_least: int = 1024
    ) -> tuple[Tensor, ...]:
        n = self.solution.factor.shape[-1]
        # Dimensions that the model lacks become more rows, or each would get a copy of its factor.
        extra = max(0, x.ndim - 2 - len(self.batch_shape))
        ahead, behind = list(range(extra)), list(range(-1 - extra, -1))
        folded = x.movedim(ahead, [axis - 1 for axis in behind]).flatten(-2 - extra, -2)
        entries = common_shape(folded.shape[:-2], self.batch_shape).numel()
        rows = chunk_rows(entries * n, x.device, at_least=min(n, at_least))
        with threads_for(entries * n * min(n, folded.shape[-2])):
            results = map_rows(function, folded, rows)
        shape = (*x.shape[:extra], x.shape[-2])
        return tuple(result.unflatten(-1, shape).movedim(behind, ahead) for result in results)


def _size(family: Family, x: Tensor, theta: Tensor) -> Tensor:
    """The size [...] of the kernel's values: 1 for a correlation, anything for a user's kernel."""
    return family.diagonal(x, theta).detach().amax(-1)


def _with_scatter(solution: gls.Solution, system: System, nugget: Tensor) -> gls.Solution:
    """`solution`, with the scatter of the repeats in its misfit."""
    if system.scatter is None:
        return solution
    return solution._replace(
        misfit=solution.misfit + system.scatter.sum(-1) / nugget.clamp_min(1e-300)
    )
