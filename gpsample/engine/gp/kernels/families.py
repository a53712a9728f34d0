"""The interface of a kernel, and the stationary kernels that are built in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample_kernels import correlations
from gpsample_kernels.autodiff import tracked, transformed
from gpsample_kernels.chunks import common_shape
from gpsample_kernels.compiled_prediction import CompiledKernel
from gpsample_kernels.correlations import Linearised
from gpsample_kernels.mixed import Mixed, RadialOrMixed
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.radial_kernels import KINDS, RadialKernel
from gpsample_kernels.streams import Stream
from gpsample_kernels.transfers import constant

# Hvarfner et al. (2024): ℓ/span is LogNormal(√2 + ½ ln d, √3), so ln ℓ peaks at √2 − 3 + ½ ln d.
_PRIOR_MODE = math.sqrt(2) - 3
PRIOR_VARIANCE = 3.0

# The range of ln(ℓ/span).
_SHORTEST = math.log(1e-3)
_LONGEST = math.log(1e3)

MOST_INPUTS_FOR_SCORING = 22  # with more, the samples say too little of the curvature
_FEWEST_TO_NARROW = 65  # samples, from which a matrix repays a look at which kinds are left


class Hyperprior(NamedTuple):
    """A normal prior within bounds, on k parameters in each of v variants of a kernel.

    Every field is [..., v, k]. A parameter whose bounds meet is fixed.

    Attributes:
        centre: The default start, and the mode of the prior.
        low: The lower bounds.
        high: The upper bounds.
        precision: That of a normal prior about the centre, or 0 for no prior.
        is_length: 1 where the parameter is a log-lengthscale, and 0 elsewhere.
    """

    centre: Tensor
    low: Tensor
    high: Tensor
    precision: Tensor
    is_length: Tensor

    def append(
        self, centre: Tensor | float, low: Tensor | float, high: Tensor | float
    ) -> "Hyperprior":
        """Return it with one more parameter, whose prior is flat. Tensors given are [..., v]."""
        columns = [
            value if isinstance(value, Tensor) else constant(value, self.low)
            for value in (centre, low, high, 0, 0)
        ]
        shape = common_shape(self.centre.shape[:-1], columns[0].shape)
        earlier = torch.stack([field.expand(*shape, -1) for field in self])
        added = torch.stack([column.expand(shape) for column in columns])
        return Hyperprior(*torch.cat([earlier, added[..., None]], -1))

    def of_variant(self, index: Tensor) -> "Hyperprior":
        """Return that of one variant for each batch entry, gathered by `index` [..., 1, k]."""
        return Hyperprior(*(field.gather(-2, index) for field in self))


class Kernel(ABC):
    """A correlation function, whose parameters are one vector `theta` [..., k].

    A subclass needs only `__call__` and `names`. By default `theta` is a log-lengthscale for each
    input, and gradients come from autograd. A kernel may have several variants, which a fit tries
    side by side.

    Attributes:
        most_searched: The most rows that a search for `theta` uses. The model itself uses them all.
        nuggets: The places, from the end of `theta`, of any nuggets that the kernel itself has.
    """

    most_searched: ClassVar[int] = 2000
    nuggets: ClassVar[tuple[int, ...]] = ()

    @property
    def compiled_kinds(self) -> tuple[int, ...]:
        """What the compiled loops call each of its variants; nothing, if they do not have it."""
        return ()

    # Correlations

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        """Return the correlations [..., m, n] of `a` [..., m, d] with the samples `b` [..., n, d].

        With `exact`, distances keep their digits between near-duplicates, which takes longer.
        """

    def with_samples(
        self, b: Tensor, theta: Tensor, exact: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """Return the function from `a` to its correlations with `b`, for many calls."""
        return partial(self, b=b, theta=theta, exact=exact)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return the correlation matrix [..., n, n] of the samples `x`, as `linearised` has it."""
        if tracked(x, theta):
            return self(x, x, theta)
        return self.linearised(x, theta).matrix

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        """Return the samples' correlation matrix, with its derivatives in `theta`.

        A subclass may leave out those in the last parameters, if they are never fitted.
        """
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone()
            theta = theta.clone().requires_grad_()
            matrix = self(x, x, theta)

        def pullback(grad: Tensor) -> Tensor:
            if not matrix.requires_grad:  # a kernel with nothing to fit
                return torch.zeros_like(theta)
            with torch.inference_mode(False):
                return torch.autograd.grad(matrix, theta, grad.clone())[0]

        return Linearised(matrix.detach().clone(), pullback)

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        """Return each point's correlation with itself, as [..., m]."""
        return torch.ones_like(a[..., 0])

    def size(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return its largest value [...] at `x`: 1 for a correlation, any for a user's kernel."""
        return self.diagonal(x, theta).detach().amax(-1)

    def noise_share(self, a: Tensor, theta: Tensor) -> Tensor | float:
        """Return the noise variance [..., m] at each point, as a multiple of the nugget."""
        return 1.0

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor | None:
        """Return `count` draws [..., count, d] from its spectral density, or None if unknown."""
        return None

    def compiled(self, x: Tensor, theta: Tensor) -> CompiledKernel | None:
        """Return the compiled kernel of the samples `x`, or None where torch must do the work."""
        return None

    def radial_function(self, theta: Tensor) -> RadialOrMixed | None:
        """Return the correlation as a smooth function of the distance, or None if it is not one."""
        return None

    def narrowed(self, theta: Tensor) -> "Kernel":
        """Return the cheapest kernel that gives the same correlations for this `theta`."""
        return self

    # The search for parameters

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        """Return the bounds and prior, for inputs that vary by `span` [..., d] about `centre`."""
        log_span = span.log()[..., None, :]
        mode = log_span + _PRIOR_MODE + 0.5 * math.log(span.shape[-1])
        one = torch.ones_like(mode)
        return Hyperprior(
            centre=mode,
            low=log_span + _SHORTEST,
            high=log_span + _LONGEST,
            precision=one / PRIOR_VARIANCE,
            is_length=one,
        )

    def shape(self, dim: int) -> tuple[int, ...]:
        """Return the numbers of variants and of parameters, in `dim` inputs."""
        return _cached_hyperprior_shape(self, dim)

    def lengths_of(self, inputs: Tensor, hyperprior: Hyperprior) -> Tensor:
        """Return a mask [..., 1, k] of the lengthscales of some `inputs` [..., d]."""
        return pad(inputs[..., None, :], (0, hyperprior.low.shape[-1] - inputs.shape[-1]))

    def keeping_relevant(self, hyperprior: Hyperprior, inputs: Tensor) -> Hyperprior:
        """Return `hyperprior`, with bounds that keep `inputs` [..., d] as relevant as expected."""
        return hyperprior._replace(
            high=hyperprior.centre.where(self.lengths_of(inputs, hyperprior), hyperprior.high)
        )

    @property
    def log_prior(self) -> Callable[[Tensor], Tensor] | None:
        """The log-density [e] of any prior on `theta` [e, k] beyond the `hyperprior`."""
        return None

    def uses_scoring(self, width: int) -> bool:
        """Return whether a fit to rows of this `width` uses Fisher scoring, which needs `push`."""
        return False

    # Reading the parameters

    @abstractmethod
    def names(self, theta: Tensor) -> list[str]:
        """Return the kernel's name in each batch entry, flattened."""

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        """Return the parameters by name, in their natural units."""
        return {"lengthscale": theta[..., :dim].exp()}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        """Return by name the places, in a `theta` of this `size`, that may take any real value."""
        return {"log_lengthscale": list(range(dim))}


def hyperprior_shape(kernel: Kernel, dim: int) -> tuple[int, ...]:
    """Return the numbers of variants and of parameters that the `kernel` has in `dim` inputs."""
    ones = torch.ones(dim, dtype=torch.float64, device="cpu")
    return kernel.hyperprior(span=ones, centre=ones).low.shape


_cached_hyperprior_shape = lru_cache(maxsize=64)(hyperprior_shape)


def variants_in(theta: Tensor) -> set[int]:
    """Return the variants that occur in a batch of `theta`, whose last parameter is the variant."""
    return {int(variant) for variant in theta[..., -1].flatten().tolist()} or {0}


class BuiltIn(Kernel):
    """A kernel that has `compiled_kinds`. On the CPU the compiled loops give its correlations."""

    @abstractmethod
    def in_torch(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        """Return the correlations on any device, differentiably in all three arguments."""

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return self.with_samples(b, theta, exact)(a)

    def with_samples(
        self, b: Tensor, theta: Tensor, exact: bool = False
    ) -> Callable[[Tensor], Tensor]:
        in_torch = partial(self.in_torch, b=b, theta=theta, exact=exact)
        kernel = self.compiled(b, theta)
        return in_torch if kernel is None else partial(kernel.correlations, plain=in_torch)

    def size(self, x: Tensor, theta: Tensor) -> Tensor:
        return constant(1, x)

    def compiled(self, x: Tensor, theta: Tensor) -> CompiledKernel | None:
        if tracked(x, theta) or not (CompiledKernel.suits(x) and is_native(theta)):
            return None
        return CompiledKernel.of(self.compiled_kinds, theta, x)


def _scaled(a: Tensor, b: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Both sets of points in lengthscales from the samples' centre, where rounding is least."""
    centre = b.detach().mean(-2, keepdim=True)
    lengthscale = theta[..., None, : a.shape[-1]].exp()
    scaled_b = (b - centre) / lengthscale
    scaled_a = scaled_b if a is b else (a - centre) / lengthscale
    return scaled_a, scaled_b


@dataclass(frozen=True)
class Radial(BuiltIn):
    """k(‖(a − b)/ℓ‖), for a radial `function` k. `theta` is ln ℓ."""

    function: RadialKernel

    @cached_property
    def compiled_kinds(self) -> tuple[int, ...]:
        return (KINDS.index(self.function),)

    def in_torch(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        a, b = _scaled(a, b, theta)
        return correlations.radial(a, b, self.function, exact)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        z, _ = _scaled(x, x, theta)
        return correlations.radial_matrix(z, self.function)

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        z, _ = _scaled(x, x, theta)
        return correlations.radial_linearised(z, self.function)

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor:
        normal = stream.fork("directions").normal(count, dim) / theta[..., None, :dim].exp()
        if self.function.spectrum is None:
            return normal
        degrees, power = self.function.spectrum
        mean_square = stream.fork("radii").normal(count, degrees).square().mean(-1, keepdim=True)
        return normal * mean_square**power

    def radial_function(self, theta: Tensor) -> RadialKernel | None:
        return None if self.function.has_cusp else self.function

    def uses_scoring(self, width: int) -> bool:
        return width <= MOST_INPUTS_FOR_SCORING

    def names(self, theta: Tensor) -> list[str]:
        return [self.function.name] * theta[..., 0].numel()


@dataclass(frozen=True)
class Either(BuiltIn):
    """The first few radial kernels, as variants of one fit. `theta` is ln ℓ, and then the kind."""

    members: tuple[Radial, ...]

    @property
    def compiled_kinds(self) -> tuple[int, ...]:
        return tuple(range(len(self.members)))

    def in_torch(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        a, b = _scaled(a, b, theta)
        return correlations.radial(a, b, self.radial_function(theta), exact)

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        z, _ = _scaled(x, x, theta)
        return correlations.radial_matrix(z, self._cheapest(x, theta))

    def linearised(self, x: Tensor, theta: Tensor) -> Linearised:
        z, _ = _scaled(x, x, theta)
        return correlations.radial_linearised(z, self._cheapest(x, theta))

    def frequencies(self, theta: Tensor, count: int, dim: int, stream: Stream) -> Tensor:
        by_kind = [member.frequencies(theta, count, dim, stream) for member in self.members]
        kinds = theta[None, ..., -1, None, None].long()
        return torch.stack(by_kind).take_along_dim(kinds, 0)[0]

    def radial_function(self, theta: Tensor) -> Mixed:
        return Mixed(kinds=theta[..., -1].detach(), count=len(self.members))

    def narrowed(self, theta: Tensor) -> Kernel:
        kinds = variants_in(theta)
        return self.members[kinds.pop()] if len(kinds) == 1 else self

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        kinds = constant(tuple(range(len(self.members))), span)
        return super().hyperprior(span, centre).append(centre=kinds, low=kinds, high=kinds)

    def uses_scoring(self, width: int) -> bool:
        return width <= MOST_INPUTS_FOR_SCORING

    def names(self, theta: Tensor) -> list[str]:
        kinds = theta[..., -1].flatten().tolist()
        return [self.members[int(kind)].function.name for kind in kinds]

    def _cheapest(self, x: Tensor, theta: Tensor) -> RadialOrMixed:
        """One radial kernel if all the entries have it, as they soon do in a race of variants."""
        if x.shape[-2] >= _FEWEST_TO_NARROW and x.is_cpu and not transformed():
            narrowed = self.narrowed(theta)
            if isinstance(narrowed, Radial):
                return narrowed.function
        return self.radial_function(theta)


@dataclass(frozen=True)
class PowerExponential(Kernel):
    """exp(−Σₖ |(aₖ − bₖ)/ℓₖ|^pₖ). `theta` is ln ℓ, and then the exponents p."""

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        a, b = _scaled(a, b, theta)
        return correlations.power_exponential(a, b, exponent=theta[..., a.shape[-1] :])

    def matrix(self, x: Tensor, theta: Tensor) -> Tensor:
        return self(x, x, theta)

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        lengths = super().hyperprior(span, centre)
        zero = torch.zeros_like(lengths.centre)
        exponents = Hyperprior(
            zero + 1.9, low=zero + 0.5, high=zero + 2, precision=zero, is_length=zero
        )
        return Hyperprior(*(torch.cat(pair, -1) for pair in zip(lengths, exponents, strict=True)))

    def names(self, theta: Tensor) -> list[str]:
        return ["power-exponential"] * theta[..., 0].numel()

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        return super().parameters(theta, dim) | {"exponent": theta[..., dim:]}


_RADIAL = tuple(Radial(function) for function in KINDS)
GAUSSIAN_OR_MATERN = Either(_RADIAL[:2])
STATIONARY = Either(_RADIAL[:3])

FAMILIES: dict[str, Kernel] = {
    "auto": GAUSSIAN_OR_MATERN,
    "any": STATIONARY,
    **{kernel.function.name: kernel for kernel in _RADIAL},
    "power-exponential": PowerExponential(),
}
