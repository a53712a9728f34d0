"""The distribution of one output, under the scatter around one design."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, computing, options
from gpsample.engine.data.designs import Sobol
from gpsample.engine.models.model import Model
from gpsample.goals.reliability.estimates.paths import PathSampler
from gpsample.goals.reliability.estimates.reliability import Estimate
from gpsample.space.scatter.joint import Scatter
from gpsample.space.space import Space
from gpsample_kernels import Stream, map_rows

if TYPE_CHECKING:
    import pandas as pd

_PATHS = 200
_ANCHORS = 256  # points at which the paths are drawn
_REPEATS = 8  # independent Sobol sequences, whose differences give the error of sampling
_SAMPLES = 1024  # in each
_STUDENT = 1.2  # the 95% interval of Student's t for those repeats, over the normal one
_ROUGH = 0.5  # of the output's std: the width of an interval whose estimate says too little


@dataclass(frozen=True, eq=False, repr=False)
class Propagation:
    """An output's mean, std, quantiles and Sobol indices, each an `Estimate` with its interval.

    The intervals are over 200 functions drawn from the posterior of the `model` [1], and include
    the error of sampling. The output is taken without its noise.

    Example:
        >>> spread = study.propagation()
        >>> print(spread.mean.value, spread.quantile(0.99).high, spread.sobol_total)
    """

    name: str
    model: Model
    scatter: Scatter
    cube: Space
    design: Tensor  # [d]
    stream: Stream
    runs: Tensor  # [1, n, d] in the cube

    @cached_property
    def mean(self) -> Estimate:
        """The output's expected value."""
        return _estimate(lambda y: y.mean(-1), self._values)

    @cached_property
    def std(self) -> Estimate:
        """The output's standard deviation."""
        return _estimate(lambda y: y.std(-1), self._values)

    def quantile(self, level: float) -> Estimate:
        """Return the value that it stays below with the probability `level`, 0.001 to 0.999."""
        if not 0.001 <= options.probability(level, "level") <= 0.999:
            raise InputError("level must be from 0.001 to 0.999; beyond, ask study.reliability().")
        return _estimate(lambda y: y.quantile(level, -1), self._values)

    @property
    def sobol_first(self) -> dict[str, Estimate]:
        """By input, the share of the variance that it causes alone. Correlated ones are one."""
        return self._indices(lambda a, b, mixed: (b * (mixed - a)).mean(-1))

    @property
    def sobol_total(self) -> dict[str, Estimate]:
        """By input, the share of the variance that it causes, with all its interactions."""
        return self._indices(lambda a, b, mixed: (mixed - a).square().mean(-1) / 2)

    def draws(self) -> Tensor:
        """Return 8,192 values of the output, by the model's prediction."""
        return self.model.predict_median(self._place(self._normal[0]))[0].to(CPU)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each of those figures, with the 5%, 50% and 95% quantiles."""
        import pandas as pd  # slow to import

        rows = {"mean": self.mean, "std": self.std}
        rows |= {f"quantile {level}": self.quantile(level) for level in (0.05, 0.5, 0.95)}
        rows |= {f"sobol_first {name}": index for name, index in self.sobol_first.items()}
        rows |= {f"sobol_total {name}": index for name, index in self.sobol_total.items()}
        table = [(self.name, measure, *estimate) for measure, estimate in rows.items()]
        return pd.DataFrame(table, columns=["output", "measure", *Estimate._fields])

    def is_rough(self, figure: Estimate) -> bool:
        """Return whether a mean, std or quantile is too uncertain to quote its value alone."""
        return figure.high - figure.low > _ROUGH * self.std.value

    def __repr__(self) -> str:
        if self.is_rough(self.mean) or self.is_rough(self.std):
            mean = f"{self.mean.low:.6g} to {self.mean.high:.6g}"
            std = f"{self.std.low:.3g} to {self.std.high:.3g}"
            return f"Propagation({self.name}: mean {mean}, std {std})"
        return f"Propagation({self.name}: mean {self.mean.value:.6g}, std {self.std.value:.3g})"

    def drawn(self, x: Tensor) -> Tensor:
        """Return the values [paths, 1, m] of the drawn functions at `x` [1, m, d] of the cube."""
        with computing():
            return map_rows(lambda part: (self.model.unwarp(self._paths(part)),), x, 2048)[0]

    @cached_property
    def _normal(self) -> tuple[Tensor, ...]:
        """Two independent sets [1, m, s], each of several scrambled Sobol sequences in turn."""
        streams = [self.stream.fork(repeat) for repeat in range(_REPEATS)]
        dim = 2 * self.scatter.dim
        shares = torch.cat([Sobol(_SAMPLES).sample(dim, stream) for stream in streams], 1)
        return torch.special.ndtri(shares).chunk(2, -1)

    @cached_property
    def _paths(self) -> Callable[[Tensor], Tensor]:
        anchors = self._place(1.3 * self._normal[0][:, :_ANCHORS])
        samples = self._place(self._normal[0][:, :_SAMPLES])
        sampler = PathSampler(samples=samples, anchors=anchors, runs=self.runs, count=_PATHS)
        return sampler.paths(self.model.latent, self.stream.fork("paths"))

    @cached_property
    def _values(self) -> Tensor:
        return self._values_at(self._normal[0])

    @cached_property
    def _swapped(self) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Values at the two sets, and at the first with each group of inputs from the second."""
        # Each group of inputs costs a set of values, so with many inputs the sets are smaller.
        count = max(_SAMPLES >> (self.scatter.dim // 4).bit_length(), 64)
        first, second = (
            normal.unflatten(1, (_REPEATS, -1))[:, :, :count].flatten(1, 2)
            for normal in self._normal
        )
        mixed = {}
        for name, columns in self.scatter.groups.items():
            normal = first.clone()
            normal[..., columns] = second[..., columns]
            mixed[name] = self._values_at(normal)
        return self._values_at(first), self._values_at(second), mixed

    def _indices(self, partial_variance: Callable[..., Tensor]) -> dict[str, Estimate]:
        """Sobol indices by input, from an estimator of Saltelli et al. (2010)."""

        def share(values: Tensor) -> Tensor:
            values = values - values[:2].mean((0, -1), keepdim=True)
            variance = values[:2].square().mean((0, -1)).clamp_min(1e-300)
            return partial_variance(*values) / variance

        first, second, mixed_by_name = self._swapped
        indices = {}
        for name, mixed in mixed_by_name.items():
            estimate = _estimate(share, torch.stack([first, second, mixed]))
            indices[name] = Estimate(*(min(max(end, 0.0), 1.0) for end in estimate))
        return indices

    def _values_at(self, normal: Tensor) -> Tensor:
        """The drawn functions' values [paths, m] for the `normal` scores [1, m, s]."""
        return self.drawn(self._place(normal))[:, 0]

    def _place(self, normal: Tensor) -> Tensor:
        return self.cube.to_unit(self.scatter.actual(self.design, normal))


def _estimate(statistic: Callable[[Tensor], Tensor], values: Tensor) -> Estimate:
    """A `statistic` of `values` [..., paths, m], with the first path's error of sampling."""
    by_repeat = statistic(values[..., 0, :].unflatten(-1, (_REPEATS, -1)))
    error = by_repeat.std() / _REPEATS**0.5
    levels = (torch.arange(_PATHS, dtype=values.dtype, device=values.device) + 0.5) / _PATHS
    return Estimate.of(statistic(values) + _STUDENT * error * torch.special.ndtri(levels))
