"""The record of one run of a comparison."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.engine.search.fidelity import ROUNDING

Arrays = dict[str, NDArray[Any]]
Pair = tuple[str, str]  # the labels of a problem and a strategy
OUTPUT = "output:"  # begins the name of an output, where it is kept among the columns


class Trace(NamedTuple):
    """One seed's run: its samples [n, d], columns [n] by name, and what cut it short.

    Attributes:
        outputs: Every number [n] that the problem gave, by name. Up to 0.3.0 none was kept.
    """

    seed: int
    x: NDArray[Any]
    columns: Arrays
    error: str = ""
    outputs: Mapping[str, NDArray[Any]] = {}

    @classmethod
    def from_arrays(cls, seed: int, arrays: Arrays) -> "Trace":
        """The inverse of `arrays`."""
        outputs = {k.removeprefix(OUTPUT): v for k, v in arrays.items() if k.startswith(OUTPUT)}
        others = {k: v for k, v in arrays.items() if not k.startswith(OUTPUT)}
        x = others.pop("x")
        error = str(others.pop("error"))
        return cls(seed, x, others, error, outputs)

    def arrays(self) -> Arrays:
        """All but the seed, as arrays by name."""
        outputs = {OUTPUT + name: values for name, values in self.outputs.items()}
        return {"x": self.x, "error": np.array(self.error), **self.columns, **outputs}

    @property
    def spent(self) -> NDArray[Any]:
        """The cost [n] after each run: with no fidelity, their number."""
        return self.columns.get("cost", np.arange(1.0, len(self.x) + 1))

    @property
    def ticks(self) -> NDArray[Any]:
        """The least whole budget [n] within which each run falls."""
        return np.ceil(self.spent - ROUNDING).astype(int)

    @property
    def steps(self) -> dict[int, slice]:
        """The rows of each step, by its number. Step 0 is the initial design."""
        numbers, starts, sizes = np.unique(
            self.columns["step"], return_index=True, return_counts=True
        )
        found = zip(numbers.tolist(), starts.tolist(), sizes.tolist(), strict=True)
        return {int(number): slice(start, start + size) for number, start, size in found}
