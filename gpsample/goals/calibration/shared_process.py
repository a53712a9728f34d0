"""A Gaussian process of many values that share one kernel, and so one factorisation.

It is of the change from one sample, the centre, which keeps its digits however close the samples
come. The letters are b seeds, n samples, m neighbours, N values and r components of those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import lbfgsb, linalg, take_rows
from gpsample_kernels.repeatable import median
from gpsample_kernels.transfers import constant

_MOST_NEIGHBOURS = 120
_CLIP = 4.0  # times the usual change so far off: a run that blew up gives only its direction
_REPLICATES = 3.0  # as which the values count in the likelihood, though they are many and alike
_LUCK = 10.0  # times the third least squared norm of a sample, which includes its noise
_PRIOR_STDS = 1.0, 0.7  # of the mean log-lengthscale, and of each about that
_STARTS = [(length, noise) for length in (-1, 0, 1) for noise in (-20, -8, -7, -6, -5, -4)]


@dataclass(frozen=True)
class ChangeKernel:
    """The covariance of two changes from the centre, at the steps s and z in lengthscales.

    Attributes:
        of: Maps |s|², |z|² and s·z to it.
        nugget: A share of each variance, that keeps the matrix sound.
        length: The likeliest log-lengthscale before any sample.
    """

    of: Callable[[Tensor, Tensor, Tensor], Tensor]
    nugget: float
    length: float

    def __call__(self, s: Tensor, z: Tensor) -> Tensor:
        """[..., c, m] for the steps `s` [..., c, d] and `z` [..., m, d]."""
        return self.of(s.square().sum(-1, True), z.square().sum(-1)[..., None, :], s @ z.mT)


def _taylor(a: Tensor, b: Tensor, dot: Tensor) -> Tensor:
    return dot + dot.square() / 2 + 0.3 * a * b * (1 + a + b - 2 * dot).rsqrt()


def _stationary(a: Tensor, b: Tensor, dot: Tensor) -> Tensor:
    return (1 + a + b - 2 * dot).rsqrt() - (1 + a).rsqrt() - (1 + b).rsqrt() + 1


LOCAL = ChangeKernel(_taylor, 1e-12, 0)
"""A quadratic whose curvature drifts, so that a sample counts less the farther off it is."""
GLOBAL = ChangeKernel(_stationary, 1e-6, -1)
"""The rational kernel, which is alike everywhere."""


@dataclass(frozen=True, eq=False)
class SharedProcess:
    """The values are `level` + a process, in coordinates along the orthonormal `vectors`.

    Without noise, the error of component j has the variance s²·`variances`_j, where s² is the
    kernel's own posterior variance (the separable model of Conti and O'Hagan 2010).
    """

    kernel: ChangeKernel
    centre: Tensor  # [b, 1, d]
    scale: Tensor  # [b, 1, d]: the inverse lengthscales
    steps: Tensor  # [b, m, d], in lengthscales
    used: Tensor  # [b, 1, m]
    noise: Tensor  # [b, 1, 1]: its variance, in the kernel's units
    factor: Tensor  # [b, m, m]
    whitened: Tensor  # [b, m, r]
    level: Tensor  # [b, 1, r]
    variances: Tensor  # [b, 1, r]
    vectors: Tensor  # [b, r, N]
    smoothing: "_Smoothing"

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, row: Tensor, kernel: ChangeKernel) -> "SharedProcess":
        """Of `x` [b, n, d] and `y` [b, n, N] around the sample `row` [b, 1]. NaN is no result."""
        centre, level = take_rows(x, row), take_rows(y, row).nan_to_num(0, 0, 0)
        distance = (x - centre).norm(dim=-1).where(y.square().sum(-1).isfinite(), math.inf)
        count = min(x.shape[1] - 1, max(_MOST_NEIGHBOURS, 3 * x.shape[-1]))
        distance, rows = distance.scatter(-1, row, math.inf).topk(count, largest=False)
        used, steps = distance.isfinite()[..., None], take_rows(x, rows) - centre
        change = (take_rows(y, rows) - level).where(used, 0)
        size = change.norm(dim=-1, keepdim=True)
        distance = distance[..., None].clamp(1e-12, 1e3)
        known = size.where(used, math.nan)
        usual = median(known, 1, True).maximum(median(known / distance, 1, True) * distance)
        usual = usual.nan_to_num(0)
        most = _CLIP * level.norm(dim=-1, keepdim=True).maximum(usual)
        change = change * (most / size.clamp_min(1e-300)).clamp_max(1)
        vectors, reduced = torch.linalg.qr(torch.cat([level, change], 1).mT)
        level, change, used = reduced.mT[:, :1], reduced.mT[:, 1:], used.mT
        sizes = y.square().sum(-1).nan_to_num(math.inf, math.inf)
        loudest = _LUCK * sizes.topk(min(3, x.shape[1]), largest=False).values[:, -1]
        scale, noise = _likeliest(kernel, steps, change, used, loudest)
        factor, runs = _factor(kernel, steps * scale, used, noise), used.sum(-1, True).clamp_min(1)
        total = _whitened(factor, change).square().sum((1, 2), True) / runs
        # No singular value of mere noise goes beyond this (Marchenko and Pastur 1967).
        edge = (noise * total).sqrt() * (1 + (runs / y.shape[-1]).sqrt())
        shift, change = _denoised(change, used.mT, edge)
        _, singular, axes = torch.linalg.svd(whitened := _whitened(factor, change))
        variances = torch.nn.functional.pad(singular, (0, len(axes[0]) - singular.shape[-1]))
        turned = whitened @ axes.mT, (level + shift) @ axes.mT, variances[:, None].square() / runs
        smoothing = _Smoothing.of(factor, used, noise, turned[0], noise * total / y.shape[-1])
        weights, offset = smoothing.weights(turned[0])
        found = kernel, centre, scale, steps * scale, used, noise, factor
        return cls(*found, weights, turned[1] + offset, turned[2], axes @ vectors.mT, smoothing)

    @property
    def total_variance(self) -> Tensor:
        """[b, 1], the expected squared error of all the values together where s² is 1."""
        return self.variances.sum(-1)

    @property
    def noise_variance(self) -> Tensor:
        """[b, 1], of the noise in all the values of one sample together."""
        return self.noise[:, 0] * self.total_variance

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [b, c, r] and s² [b, c] at `x` [b, c, d], differentiably."""
        s = (x - self.centre) * self.scale
        explained, a = self._explained(self.kernel(s, self.steps)), s.square().sum(-1)
        left = self.kernel.of(a, a, a) + self.noise[:, 0] - explained.square().sum(-1)
        return self.level + explained @ self.whitened, left.clamp_min(1e-200)

    def by_component(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance [b, c, r] at `x`, for each component's own share of noise."""
        s = (x - self.centre) * self.scale
        explained, a = self._explained(self.kernel(s, self.steps)), s.square().sum(-1, True)
        variance = self.smoothing.variance(explained, self.kernel.of(a, a, a))
        return self.level + explained @ self.whitened, variance

    def variance_given(self, x: Tensor, pending: Tensor) -> Tensor:
        """s² [b, c] at `x`, once the `pending` points [b, q, d] have been run too."""
        variance = self.moments(x)[1]
        if pending.shape[1] == 0:
            return variance
        s, z = ((own - self.centre) * self.scale for own in (x, pending))
        ours, theirs = (self._explained(self.kernel(own, self.steps)) for own in (s, z))
        among = (prior := self.kernel(z, z)) + self.noise - theirs @ theirs.mT
        jitter = 100 * self.kernel.nugget * prior.diagonal(0, 1, 2) + self.noise[:, 0] + 1e-200
        factor = torch.linalg.cholesky_ex(among + jitter.diag_embed()).L
        shared = _whitened(factor, self.kernel(z, s) + self.noise - theirs @ ours.mT)
        return (variance - shared.square().sum(1).nan_to_num(0, 0)).maximum(1e-12 * variance)

    def linearised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The `moments` at `x` [b, c, d], and then their slopes [b, c, d, r] and [b, c, d]."""
        s, b = (x - self.centre) * self.scale, self.steps.square().sum(-1)[:, None]
        dot, own = s @ self.steps.mT, s.square().sum(-1)
        with torch.enable_grad():
            a = own[..., None].expand_as(dot).clone()
            leaves = a.requires_grad_(), dot.requires_grad_(), own.requires_grad_()
            cross, prior = self.kernel.of(a, b, dot), self.kernel.of(own, own, own)
            by_a, by_dot, by_own = torch.autograd.grad(cross.sum() + prior.sum(), leaves)
        slopes = 2 * by_a[:, :, None] * s[..., None] + by_dot[:, :, None] * self.steps.mT[:, None]
        slopes = (slopes * self.scale[..., None]).flatten(1, 2) * self.used
        slopes = _whitened(self.factor, slopes.mT).mT.unflatten(1, x.shape[1:])
        explained = self._explained(cross.detach())
        variance = prior.detach() + self.noise[:, 0] - explained.square().sum(-1)
        rise = 2 * (by_own[..., None] * s * self.scale - (slopes @ explained[..., None])[..., 0])
        mean = self.level + explained @ self.whitened
        return mean, variance.clamp_min(1e-200), slopes @ self.whitened[:, None], rise

    def _explained(self, cross: Tensor) -> Tensor:
        """Every change shares the centre's own noise."""
        return _whitened(self.factor, ((cross + self.noise) * self.used).mT).mT


class _Smoothing(NamedTuple):
    """The same process with ρ_j times the noise for component j, as noise is alike in all of them.

    One rotation V of the whitened samples makes the noise's part ν of their covariance diagonal.
    """

    rotation: Tensor  # [b, m, m]
    gains: Tensor  # [b, m, r]: 1 / (1 − ν + ρν)
    pull: Tensor  # [b, m, r]: (ρ − 1) times the rotated covariance with the centre's noise
    noise: Tensor  # [b, 1, r]: ρ times its variance
    signal: Tensor  # [b, 1, r]: each component's process variance

    @classmethod
    def of(
        cls, factor: Tensor, used: Tensor, noise: Tensor, whitened: Tensor, each: Tensor
    ) -> "_Smoothing":
        """`each` [b, 1, 1] is the variance of the noise in one value."""
        ones = used.mT.to(factor)
        roots = _whitened(factor, noise.sqrt() * torch.cat([ones, ones[..., 0].diag_embed()], -1))
        shares, rotation = torch.linalg.eigh((roots @ roots.mT).nan_to_num(0, 0, 0))
        shares = shares.clamp(0, 1)[..., None]
        signal = whitened.square().sum(1, True) / (
            ones.sum(1, True) - shares.sum(1, True)
        ).clamp_min(1)
        ratio = (each / (noise * signal).clamp_min(1e-300)).clamp(1e-6, 1e3)
        pull = (ratio - 1) * noise.sqrt() * (rotation.mT @ roots[..., :1])
        return cls(rotation, 1 / (1 + (ratio - 1) * shares), pull, ratio * noise, signal)

    def weights(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """What takes the place of `whitened` [b, m, r] in the mean, and its offset [b, 1, r]."""
        rotated = self.gains * (self.rotation.mT @ whitened)
        return self.rotation @ rotated, (self.pull * rotated).sum(1, True)

    def variance(self, explained: Tensor, prior: Tensor) -> Tensor:
        """[b, c, r], from the whitened covariances [b, c, m] and the `prior` variance [b, c, 1]."""
        own, pulled = explained @ self.rotation, self.gains * self.pull
        known = own.square() @ self.gains + 2 * own @ pulled + (pulled * self.pull).sum(1, True)
        return (prior + self.noise - known).clamp_min(0) * self.signal


def _whitened(factor: Tensor, columns: Tensor) -> Tensor:
    return linalg.solve_triangular(factor, columns, upper=False)


def _factor(kernel: ChangeKernel, steps: Tensor, used: Tensor, noise: Tensor) -> Tensor:
    matrix = kernel(steps, steps)
    diagonal = (kernel.nugget * matrix.diagonal(0, 1, 2) + noise[:, 0] + 1e-200).where(
        used[:, 0], 1
    )
    return torch.linalg.cholesky_ex((matrix + noise) * (used & used.mT) + diagonal.diag_embed()).L


def _likeliest(
    kernel: ChangeKernel, steps: Tensor, change: Tensor, used: Tensor, loudest: Tensor
) -> tuple[Tensor, Tensor]:
    """The inverse lengthscales [b, 1, d] and the noise [b, 1, 1], by the values' summed squares.

    The noise of all the values together is held to about the variance `loudest` [b]. Far samples
    that the kernel suits badly would otherwise be explained by a noise that drowns the near ones.
    """
    seeds, dim = len(steps), steps.shape[-1]
    size = change.norm(dim=(1, 2)).clamp_min(1e-300)
    change = change / size[:, None, None]
    runs = used.sum((1, 2))
    limit = (loudest * runs).clamp(1e-300, 1e300).log() - 2 * size.log()

    def settings(theta: Tensor) -> tuple[Tensor, Tensor]:
        lengths, noise = theta[:, None].split([dim, 1], -1)  # the noise is a distance in the cube
        return (-lengths).exp(), (2 * (noise - lengths.mean(-1, True))).exp()

    def loss(theta: Tensor, entry: Tensor) -> Tensor:
        scale, noise = settings(theta)
        factor = _factor(kernel, steps[entry] * scale, used[entry], noise)
        squares = _whitened(factor, change[entry]).square().sum((1, 2)) + 1e-300
        too_loud = ((noise[:, 0, 0] * squares).log() - limit[entry]).relu()
        fit = runs[entry] * (squares.log() / 2 + too_loud.square())
        fit = fit + factor.diagonal(0, 1, 2).log().sum(-1)
        mean = (lengths := theta[:, :dim]).mean(-1, True)
        prior = ((mean[:, 0] - kernel.length) / _PRIOR_STDS[0]).square()
        prior = prior + ((lengths - mean) / _PRIOR_STDS[1]).square().sum(-1)
        return (_REPLICATES * fit + prior / 2 + theta[:, dim] / 10).nan_to_num(1e10, 1e10, 1e10)

    starts = constant(tuple((length + kernel.length,) * dim + (n,) for length, n in _STARTS), steps)
    entries = torch.arange(seeds, device=steps.device).repeat_interleave(len(starts))
    start = starts[loss(starts.repeat(seeds, 1), entries).view(seeds, -1).argmin(-1)]
    bounds = constant((-5,) * dim + (-20,), steps), constant((5,) * dim + (0,), steps)
    found = lbfgsb.minimize(lbfgsb.differentiate(loss), start, *bounds, rounds=10, tolerance=1e-2)
    return settings(found.x)


def _denoised(change: Tensor, used: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
    """The centre's shift [b, 1, r] and the changes [b, m, r], less their components under `edge`.

    A least-squares step would otherwise fit the measurement's noise with the simulator's.
    """
    values = torch.nn.functional.pad(change, (0, 0, 1, 0))
    used = torch.nn.functional.pad(used, (0, 0, 1, 0), value=True)
    mean = values.sum(1, True) / used.sum(1, True)
    left, singular, right = torch.linalg.svd((values - mean) * used, full_matrices=False)
    lost = singular[:, None] - (singular[:, None].square() - edge.square()).relu().sqrt()
    values = values - (left * lost) @ right
    return values[:, :1], (values[:, 1:] - values[:, :1]) * used[:, 1:]
