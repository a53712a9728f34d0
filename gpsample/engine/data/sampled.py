"""One output of many runs as a tensor, with curves of different axes brought onto a common one."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core.curve import Curve, CurveError, neighbours
from gpsample_kernels.transfers import upload

Value: TypeAlias = float | Curve
_FINEST = 2000  # places on a common axis, unless a run has more


class Sampled(NamedTuple):
    """An output at many points: a number, an array of this `shape`, or a curve on this `axis`."""

    values: Tensor  # [..., p], flattened; p is 1 for a number
    shape: tuple[int, ...] = ()
    axis: NDArray[Any] | None = None

    @classmethod
    def of(cls, value: Value) -> "Sampled":
        """Return one run's `value`, with no leading dimension."""
        if not isinstance(value, Curve):
            return cls(torch.from_numpy(np.array([value], float)))
        return cls(torch.from_numpy(value.values.ravel()), value.values.shape, value.axis)

    @classmethod
    def gathered(cls, runs: Sequence[Value | None], axis: NDArray[Any] | None = None) -> "Sampled":
        """Return the values [n, p] of n `runs`, with NaN for any that does not fit the first.

        Curves whose axes differ are interpolated: onto `axis`, or else within the span they share.
        """
        first = cls.of(next((run for run in runs if run is not None), math.nan))
        axes = [run.axis for run in runs if isinstance(run, Curve) and run.axis is not None]
        if first.axis is not None and not all(np.array_equal(other, axes[0]) for other in axes):
            axis = _common_axis(axes) if axis is None else axis
            return cls.on(runs, axis.shape, axis)
        return cls.on(runs, first.shape, first.axis)

    @classmethod
    def on(
        cls, runs: Sequence[Value | None], shape: tuple[int, ...], axis: NDArray[Any] | None
    ) -> "Sampled":
        """Return the values [n, p] of n `runs` in this `shape` or on this `axis`, or else NaN."""
        table = np.full((len(runs), math.prod(shape)), math.nan)
        for row, run in zip(table, runs, strict=True):
            if isinstance(run, Curve) and axis is not None and run.axis is not None:
                with contextlib.suppress(CurveError):
                    row[:] = run.at(axis)
            elif run is not None:
                sampled = cls.of(run)
                if sampled.shape == shape:
                    row[:] = sampled.values.numpy()
        return cls(torch.from_numpy(table), shape, axis)

    def after(self, earlier: "Sampled | None") -> "Sampled":
        """Return the runs [..., n, p] of `earlier`, and then these."""
        before = [] if earlier is None else [earlier.values]
        return self._replace(values=torch.cat([*before, self.values], -2))

    @property
    def shaped(self) -> Tensor:
        """The values as [..., *shape]."""
        return self.values.reshape((*self.values.shape[:-1], *self.shape))

    @property
    def places(self) -> Tensor:
        """The axis [p] on the values' device; for an array, the indices."""
        axis = np.arange(float(self.values.shape[-1])) if self.axis is None else self.axis
        return self._beside_values(axis)

    def at(self, places: NDArray[Any], name: str) -> Tensor:
        """Return the values [..., q] at q `places` of the output `name`, interpolated linearly."""
        left, right, share = neighbours(self.axis, places, f"The output {name!r}")
        before = self.values.index_select(-1, self._beside_values(left))
        if not share.any():
            return before
        after = self.values.index_select(-1, self._beside_values(right))
        return before + self._beside_values(share) * (after - before)

    @property
    def whole(self) -> Tensor:
        """[..., n] for values [..., n, p]: true for the runs that have every place that any has."""
        known = self.values.isfinite()
        return (known | ~known.any(-2, keepdim=True)).all(-1) & known.any(-1)

    def _beside_values(self, array: NDArray[Any]) -> Tensor:
        """`array` as a tensor on the values' device."""
        return upload(torch.from_numpy(array), self.values.device)


def _common_axis(axes: list[NDArray[Any]]) -> NDArray[Any]:
    """Places within the span of all `axes` but the very short, as dense as those are."""
    low, high = np.array([(axis.min(), axis.max()) for axis in axes]).T
    usual = high - low >= np.median(high - low) / 2
    start = low[usual].max()
    end = high[usual].min()
    if start >= end:
        return axes[0]
    pooled = np.concatenate([*axes, [start, end]])
    longest = max(len(axis) for axis in axes)
    shares = np.linspace(0, 1, max(longest, min(2 * longest, _FINEST)))
    return np.unique(np.quantile(pooled[(pooled >= start) & (pooled <= end)], shares))
