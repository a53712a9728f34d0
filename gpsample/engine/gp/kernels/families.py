"""The built-in families of correlation functions, and the parameters that each has to fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample_kernels import Stream, correlations, profiles, tracked, transformed
from gpsample_kernels.chunks import common_shape
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.transfers import constant

# Hvarfner et al. (2024): ℓ/span is LogNormal(√2 + ½ ln d, √3), so ln ℓ peaks at √2 − 3 + ½ ln d.
_PRIOR_MODE, PRIOR_VARIANCE = math.sqrt(2) - 3, 3.0
MOST_SCORED = 22  # inputs; with more, the samples say too little of the curvature
_SHORTEST, _LONGEST = math.log(1e-3), math.log(1e3)


class Box(NamedTuple):
    """Where a fit looks for k parameters, in each of v variants. Fields are [..., v, k]."""

    centre: Tensor  # the default start, and the mode of the prior
    low: Tensor
    high: Tensor
    precision: Tensor  # of a normal prior about the centre; 0 for none
    is_length: Tensor  # 1 where the parameter is a log-lengthscale, else 0

    def append(self, centre: Tensor | float, low: Tensor | float, high: Tensor | float) -> "Box":
        """The box with one more parameter, which has no prior. Arguments broadcast to [..., v]."""
        given = (centre, low, high, 0, 0)
        columns = [own if isinstance(own, Tensor) else constant(own, self.low) for own in given]
        shape = common_shape(self.centre.shape[:-1], columns[0].shape)
        last = torch.stack([column.expand(shape) for column in columns])[..., None]
        return Box(*torch.cat([torch.stack([f.expand(*shape, -1) for f in self]), last], -1))


class Kernel(ABC):
    """A correlation function, with its parameters as one vector `theta` [..., k]."""

    most_searched: ClassVar[int] = 2000  # rows in a search; the model itself uses them all
    nuggets: ClassVar[tuple[int, ...]] = ()  # the places of its own, from the end of `theta`

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        """The correlations [..., m, n] between `a` [..., m, d] and the samples `b` [..., n, d]."""

    @abstractmethod
    def names(self, theta: Tensor) -> list[str]:
        """The kernel's name in each batch entry, flattened."""

    def box(self, span: Tensor, centre: Tensor) -> Box:
        """The parameters' ranges, for inputs that vary by `span` [..., d] about `centre`."""
        log_span = span.log()[..., None, :]
        mode = log_span + _PRIOR_MODE + 0.5 * math.log(span.shape[-1])
        one = torch.ones_like(mode)
        return Box(mode, log_span + _SHORTEST, log_span + _LONGEST, one / PRIOR_VARIANCE, one)

    def lengths_of(self, inputs: Tensor, box: Box) -> Tensor:
        """[..., 1, k], true for the lengthscales in `box` of some `inputs` [..., d]."""
        return pad(inputs[..., None, :], (0, box.low.shape[-1] - inputs.shape[-1]))

    def doubting(self, box: Box, inputs: Tensor) -> Box:
        """`box`, in which the `inputs` [..., d] matter no less than the prior expects."""
        return box._replace(high=box.centre.where(self.lengths_of(inputs, box), box.high))

    def shape(self, dim: int) -> tuple[int, ...]:
        """The numbers of variants and of parameters, in `dim` inputs."""
        return _shape_of(self, dim)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        """The samples' correlation matrix, as `linearised` gives it."""
        return self(x, x, theta) if tracked(x, theta) else self.linearised(x, theta).matrix

    def size(self, x: Tensor, theta: Tensor) -> Tensor:
        """The size [...] of its values at `x`: 1 for a correlation, any for a user's kernel."""
        return self.diagonal(x, theta).detach().amax(-1)

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        """The samples' correlation matrix, and its derivatives in the first of `theta`, or all."""
        with torch.inference_mode(False), torch.enable_grad():
            x, theta = x.clone(), theta.clone().requires_grad_()
            matrix = self(x, x, theta)

        def pullback(grad: Tensor) -> Tensor:
            if not matrix.requires_grad:  # a kernel with nothing to fit
                return torch.zeros_like(theta)
            with torch.inference_mode(False):
                return torch.autograd.grad(matrix, theta, grad.clone())[0]

        return Linearised(matrix.detach().clone(), pullback)

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        """Each point's correlation with itself [..., m]."""
        return torch.ones_like(a[..., 0])

    def noise_share(self, a: Tensor, theta: Tensor) -> Tensor | float:
        """The noise variance [..., m] of a result at each point, as a multiple of the nugget."""
        return 1.0

    @property
    def log_prior(self) -> Callable[[Tensor], Tensor] | None:
        """The log-density [e] of a prior on `theta` [e, k] beyond the `box`'s, if there is one."""
        return None

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        """By name, the places in a `theta` of this `size` that may take any real value."""
        return {"log_lengthscale": [*range(dim)]}

    def scores(self, width: int) -> bool:
        """Whether a search on rows of this `width` takes Newton steps, which need `push`."""
        return False

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        """The parameters by name, in their natural units."""
        return {"lengthscale": theta[..., :dim].exp()}

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor | None:
        """`count` draws [..., count, d] from the kernel's spectral density, if that is known."""
        return None

    def profile_for(self, theta: Tensor) -> profiles.Profile | None:
        """The correlation as a smooth function of the squared distance, if it is one."""
        return None

    def narrowed(self, theta: Tensor) -> "Kernel":
        """The cheapest family that gives the same correlations for this `theta`."""
        return self


@lru_cache(maxsize=64)
def _shape_of(family: Kernel, dim: int) -> tuple[int, ...]:
    ones = torch.ones(dim, dtype=torch.float64, device="cpu")
    return family.box(ones, ones).low.shape


def _scaled(a: Tensor, b: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of points in lengthscales from the samples' centre, where rounding is least."""
    centre = b.detach().mean(-2, keepdim=True)
    lengthscale = theta[..., None, : a.shape[-1]].exp()
    scaled = (b - centre) / lengthscale
    return scaled if a is b else (a - centre) / lengthscale, scaled


@dataclass(frozen=True)
class Radial(Kernel):
    """A function of the distance in lengthscales. `theta` is their logarithms."""

    name: str
    profile: profiles.Profile
    # Its frequencies are normal ones times (χ²/degrees)^power, or plain normal without degrees.
    degrees: int | None = None
    power: float = -0.5

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return correlations.radial(*_scaled(a, b, theta), self.profile, exact)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return correlations.radial_matrix(_scaled(x, x, theta)[0], self.profile)

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        return correlations.radial_linearised(_scaled(x, x, theta)[0], self.profile)

    def scores(self, width: int) -> bool:
        return width <= MOST_SCORED

    def names(self, theta: Tensor) -> list[str]:
        return [self.name] * theta[..., 0].numel()

    def profile_for(self, theta: Tensor) -> profiles.Profile | None:
        return None if self.profile is profiles.exponential else self.profile

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor:
        normal = stream.fork("directions").normal(count, dim) / theta[..., None, :dim].exp()
        if self.degrees is None:
            return normal
        radii = stream.fork("radii").normal(count, self.degrees).square().mean(-1, True)
        return normal * radii**self.power


@dataclass(frozen=True)
class Either(Kernel):
    """The first few of `profiles.KINDS` as variants of one fit. The last of `theta` says which."""

    members: tuple[Radial, ...]

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return correlations.radial(*_scaled(a, b, theta), self.profile_for(theta), exact)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return correlations.radial_matrix(_scaled(x, x, theta)[0], self._cheapest(x, theta))

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        return correlations.radial_linearised(_scaled(x, x, theta)[0], self._cheapest(x, theta))

    def scores(self, width: int) -> bool:
        return width <= MOST_SCORED

    def names(self, theta: Tensor) -> list[str]:
        return [self.members[int(kind)].name for kind in theta[..., -1].flatten().tolist()]

    def box(self, span: Tensor, centre: Tensor) -> Box:
        which = constant((*range(len(self.members)),), span)
        return super().box(span, centre).append(which, which, which)

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor:
        each = torch.stack([f.frequencies(theta, count, dim, stream) for f in self.members])
        return each.take_along_dim(theta[None, ..., -1, None, None].long(), 0)[0]

    def narrowed(self, theta: Tensor) -> Kernel:
        first, *others = {*theta[..., -1].flatten().tolist()} or {0}
        return self if others else self.members[int(first)]

    def profile_for(self, theta: Tensor) -> profiles.Profile:
        return profiles.Mixed(theta[..., -1].detach(), len(self.members))

    def _cheapest(self, x: Tensor, theta: Tensor) -> profiles.Profile:
        # A race soon leaves one kind, and large matrices repay the look.
        family = (
            self.narrowed(theta) if x.shape[-2] > 64 and x.is_cpu and not transformed() else self
        )
        return family.profile if isinstance(family, Radial) else self.profile_for(theta)


@dataclass(frozen=True)
class PowerExponential(Kernel):
    """exp(−Σ |h/ℓ|ᵖ). `theta` is the log-lengthscales, then an exponent per input."""

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return correlations.power_exponential(*_scaled(a, b, theta), theta[..., a.shape[-1] :])

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def names(self, theta: Tensor) -> list[str]:
        return ["power-exponential"] * theta[..., 0].numel()

    def box(self, span: Tensor, centre: Tensor) -> Box:
        lengths = super().box(span, centre)
        exponents = (torch.full_like(lengths.centre, value) for value in (1.9, 0.5, 2, 0, 0))
        return Box(*(torch.cat(pair, -1) for pair in zip(lengths, exponents, strict=True)))

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return super().parameters(theta, dim) | {"exponent": theta[..., dim:]}


_GAUSSIAN = Radial("gaussian", profiles.gaussian)
_MATERN52 = Radial("matern52", profiles.matern52, 5)
_RATIONAL = Radial("rational", profiles.rational, 1, 0.5)

FAMILIES: dict[str, Kernel] = {
    "auto": Either((_GAUSSIAN, _MATERN52)),
    "any": Either((_GAUSSIAN, _MATERN52, _RATIONAL)),
    "gaussian": _GAUSSIAN,
    "matern52": _MATERN52,
    "rational": _RATIONAL,
    "matern32": Radial("matern32", profiles.matern32, 3),
    "exponential": Radial("exponential", profiles.exponential, 1),
    "power-exponential": PowerExponential(),
}
