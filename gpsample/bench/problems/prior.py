"""Functions drawn from a Gaussian process, for experiments in which the model is right."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, computing, options, unknown
from gpsample_kernels import Stream, chunk_rows, lbfgsb, map_rows
from gpsample_kernels.radial_kernels import KINDS, RadialKernel

# These have a normal or a Student's t spectrum, and draws with a slope for `_minimum` to follow.
_KERNELS = {kind.name: kind for kind in KINDS if kind.name in ("gaussian", "matern52", "matern32")}

_BULK_FREQUENCIES = 768  # for 99% of the variance, in equal shares
_TAIL_FREQUENCIES = 256  # for the rest, in shares that fall geometrically to 1e-14
_MOST_CELLS = 1e5  # cubes of one lengthscale, among which the search still finds the lowest
_LOG_FEWEST_POINTS = 8  # that are screened for starts: about 3,000
_LOG_MOST_POINTS = 11.5  # about 100,000


def gp_prior(
    dim: int = 2, lengthscale: float = 0.2, kernel: str = "matern52", seed: int | None = None
) -> Problem:
    """A draw from a Gaussian process on the unit cube, with mean 0 and std 1.

    Its optimum is not known if the cube holds over 100,000 cubes of one lengthscale.

    Args:
        kernel: "gaussian", "matern52" or "matern32".
        seed: Of the draw. By default each seed of a comparison has a draw of its own.
    """
    if kernel not in _KERNELS:
        raise unknown("kernel of gp-prior", kernel, _KERNELS)
    dim = options.whole(dim, "dim", most=1000)
    lengthscale = options.real(lengthscale, "lengthscale", least=1e-3)
    of_seed = partial(_problem, kernel, dim, lengthscale)
    if seed is None:
        return replace(of_seed(0), instance=of_seed)
    return of_seed(options.whole(seed, "seed", least=0, most=2**63 - 1))


def _problem(kernel: str, dim: int, lengthscale: float, seed: int) -> Problem:
    draw = Draw(kernel=kernel, dim=dim, lengthscale=lengthscale, seed=seed)
    problem = Problem(
        f"gp-prior ({dim}D, {kernel}, {lengthscale:g})",
        draw,
        space=[(0, 1)] * dim,
        precision=0.01,
        prior={"kernel": kernel, "lengthscale": lengthscale, "mean": 0, "process_std": 1},
    )
    log_cells = -dim * math.log(lengthscale)
    if log_cells > math.log(_MOST_CELLS) + 1e-9:
        return problem  # a search might find only a local minimum
    optimum, optimizer = _minimum(draw)
    return replace(problem, optimum=optimum, optimizers=(optimizer,))


@dataclass(frozen=True)
class Draw:
    """Σ aᵢ·cos(ωᵢ·x + φᵢ), with Rayleigh amplitudes, and frequencies from the kernel's spectrum.

    The spectrum is cut into shells, each with one frequency and its share of the variance. They
    reach far into the tail, which is all that close samples leave uncertain.
    """

    kernel: str
    dim: int
    lengthscale: float
    seed: int

    def __call__(self, x: Tensor) -> Tensor:
        """Return the values [...] at `x` [..., d]."""
        frequencies, phases, amplitudes = (feature.to(x) for feature in _features(self))

        def summed(rows: Tensor) -> tuple[Tensor]:
            return (torch.addmm(phases, rows, frequencies.T).cos() @ amplitudes,)

        (values,) = map_rows(summed, x.reshape(-1, self.dim), chunk_rows(len(phases), x.device))
        return values.reshape(x.shape[:-1])


@lru_cache(maxsize=1024)
@torch.inference_mode(False)
def _features(draw: Draw) -> tuple[Tensor, Tensor, Tensor]:
    """Return the frequencies [f, d], the phases [f] and the amplitudes [f] of a `draw`."""
    stream = Stream.from_seeds(torch.tensor(draw.seed, device=CPU)).fork("gp-prior")
    count = _BULK_FREQUENCIES + _TAIL_FREQUENCIES

    # A shell's edges are given by the share of the variance that lies beyond them.
    bulk = torch.linspace(1, 0.01, _BULK_FREQUENCIES + 1, dtype=torch.float64, device=CPU)
    tail = torch.logspace(-2, -14, _TAIL_FREQUENCIES + 1, dtype=torch.float64, device=CPU)
    edges = torch.cat([bulk[:-1], tail])
    shares = -edges.diff()
    beyond = edges[1:] + shares * stream.fork("radii").uniform(count)

    radii = _radii(_KERNELS[draw.kernel], draw.dim, beyond)
    directions = torch.nn.functional.normalize(stream.fork("axes").normal(count, draw.dim), dim=-1)
    frequencies = directions * radii[:, None] / draw.lengthscale
    phases = 2 * math.pi * stream.fork("phases").uniform(count)
    amplitudes = (-2 * shares * stream.fork("sizes").uniform(count).log()).sqrt()
    return frequencies, phases, amplitudes


def _radii(kernel: RadialKernel, dim: int, beyond: Tensor) -> Tensor:
    """Return the norms ‖ω‖ [f] that leave these shares [f] of the kernel's spectrum `beyond`."""
    import scipy.stats  # slow to import

    if kernel.spectrum is None:
        squared = scipy.stats.chi2.isf(beyond.numpy(), dim)
    else:  # a Student's t, for which d/‖ω‖² has an F distribution
        degrees, _ = kernel.spectrum
        squared = dim / scipy.stats.f.ppf(beyond.numpy(), degrees, dim)
    return torch.from_numpy(squared).sqrt()


@lru_cache(maxsize=4096)
def _minimum(draw: Draw) -> tuple[float, tuple[float, ...]]:
    """Return the least value and its place, by descents from the best of many random points."""
    stream = Stream.from_seeds(torch.tensor(draw.seed, device=CPU))
    log_grid_size = draw.dim * math.log(2 / draw.lengthscale + 1)  # two points to a lengthscale
    count = round(math.exp(min(max(log_grid_size, _LOG_FEWEST_POINTS), _LOG_MOST_POINTS)))
    with computing():
        x = (1.2 * stream.uniform(count, draw.dim) - 0.1).clamp(0, 1)  # some lie on the faces
        lowest = draw(x.float()).topk(max(48, count // 64), largest=False).indices
        low, high = x.new_tensor([0, 1])
        minima = lbfgsb.minimize(
            lbfgsb.differentiate(lambda points, _: draw(points)),
            start=x[lowest],
            low=low,
            high=high,
            tolerance=1e-13,
            reach=draw.lengthscale / 2,
        )
    best = minima.value.argmin()
    return minima.value[best].item(), tuple(minima.x[best].tolist())
