"""Functions drawn from a Gaussian process, for experiments in which the model is right."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, computing, options, unknown
from gpsample_kernels import Stream, chunk_rows, lbfgsb, map_rows

_DEGREES = {"gaussian": math.inf, "matern52": 5, "matern32": 3}
_BULK, _TAIL = 768, 256  # frequencies
_MOST_CELLS = 1e5  # cubes of one lengthscale, among which the search finds the lowest


def gp_prior(
    dim: int = 2, lengthscale: float = 0.2, kernel: str = "matern52", seed: int | None = None
) -> Problem:
    """A draw from a Gaussian process on the unit cube, with mean 0 and std 1.

    Its optimum is not known if the cube holds over 100,000 cubes of one lengthscale.

    Args:
        kernel: "gaussian", "matern52" or "matern32".
        seed: Of the draw. By default each seed of a comparison has a draw of its own.
    """
    if kernel not in _DEGREES:
        raise unknown("kernel of gp-prior", kernel, _DEGREES)
    dim, length = (
        options.whole(dim, "dim", most=1000),
        options.real(lengthscale, "lengthscale", 1e-3),
    )
    make = partial(_problem, kernel, dim, length)
    return make(0, make) if seed is None else make(options.whole(seed, "seed", 0, 2**63 - 1))


def _problem(
    kernel: str, dim: int, length: float, seed: int, instance: "partial[Problem] | None" = None
) -> Problem:
    draw, name = Draw(kernel, dim, length, seed), f"gp-prior ({dim}D, {kernel}, {length:g})"
    prior = {"kernel": kernel, "lengthscale": length, "mean": 0, "process_std": 1}
    problem = Problem(name, draw, [(0, 1)] * dim, instance=instance, precision=0.01, prior=prior)
    if -dim * math.log(length) > math.log(_MOST_CELLS) + 1e-9:
        return problem  # a search might find only a local minimum
    value, place = _minimum(draw)
    return replace(problem, optimum=value, optimizers=(place,))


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
        """The values [...] at `x` [..., d]."""
        frequencies, phases, amplitudes = (field.to(x) for field in _features(self))

        def summed(rows: Tensor) -> tuple[Tensor]:
            return (torch.addmm(phases, rows, frequencies.T).cos() @ amplitudes,)

        rows = chunk_rows(len(phases), x.device)
        return map_rows(summed, x.reshape(-1, self.dim), rows)[0].reshape(x.shape[:-1])


@lru_cache(maxsize=1024)
@torch.inference_mode(False)
def _features(draw: Draw) -> tuple[Tensor, Tensor, Tensor]:
    import scipy.stats  # slow to import

    stream = Stream.from_seeds(torch.tensor(draw.seed, device=CPU)).fork("gp-prior")
    on_cpu: dict[str, Any] = {"dtype": torch.float64, "device": CPU}
    bulk = torch.linspace(1, 0.01, _BULK + 1, **on_cpu)[:-1]
    edges = torch.cat([bulk, torch.logspace(-2, -14, _TAIL + 1, **on_cpu)])
    shares, count, degrees = -edges.diff(), _BULK + _TAIL, _DEGREES[draw.kernel]
    beyond = (edges[1:] + shares * stream.fork("radii").uniform(count)).numpy()
    if math.isinf(degrees):
        squared = scipy.stats.chi2.isf(beyond, draw.dim)
    else:  # a Student's t, for which ‖ω‖²/d has an F distribution
        squared = draw.dim / scipy.stats.f.ppf(beyond, degrees, draw.dim)
    directions = torch.nn.functional.normalize(stream.fork("axes").normal(count, draw.dim), dim=-1)
    frequencies = directions * torch.from_numpy(squared).sqrt()[:, None] / draw.lengthscale
    amplitudes = (-2 * shares * stream.fork("sizes").uniform(count).log()).sqrt()
    return frequencies, 2 * math.pi * stream.fork("phases").uniform(count), amplitudes


@lru_cache(maxsize=4096)
def _minimum(draw: Draw) -> tuple[float, tuple[float, ...]]:
    """The least value and its place: descents from the best of many points, some on the faces."""
    stream, cells = (
        Stream.from_seeds(torch.tensor(draw.seed, device=CPU)),
        draw.dim * math.log(2 / draw.lengthscale + 1),
    )
    count = round(math.exp(min(max(cells, 8), 11.5)))
    with computing():
        x = (1.2 * stream.uniform(count, draw.dim) - 0.1).clamp(0, 1)
        start = x[draw(x.float()).topk(max(48, count // 64), largest=False).indices]
        objective, cube = lbfgsb.differentiate(lambda at, _: draw(at)), x.new_tensor([0, 1])
        how: dict[str, Any] = {"tolerance": 1e-13, "reach": draw.lengthscale / 2}
        found = lbfgsb.minimize(objective, start, cube[0], cube[1], **how)
    best = found.value.argmin()
    return found.value[best].item(), (*found.x[best].tolist(),)
