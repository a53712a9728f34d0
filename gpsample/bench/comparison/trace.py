"""The record of one run of a comparison."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.engine.search.fidelity import ROUNDING

Arrays = dict[str, NDArray[Any]]
Pair = tuple[str, str]  # the labels of a problem and a strategy
OUTPUT = "output:"  # begins the name of an output, where it is kept among the columns


class Trace(NamedTuple):
    """One seed's run.

    Attributes:
        x: Its samples [n, d].
        columns: By name the goal's output "y", the "step", its time, and the metrics, each [n].
        error: What cut it short, if anything did.
        outputs: Every number [n] that the problem gave, by name. Up to 0.3.0 none was kept.
    """

    seed: int
    x: NDArray[Any]
    columns: Arrays
    error: str = ""
    outputs: Mapping[str, NDArray[Any]] = {}

    @classmethod
    def from_arrays(cls, seed: int, arrays: Arrays) -> "Trace":
        """Return the run that has these `arrays`."""
        columns = {name: values for name, values in arrays.items() if not name.startswith(OUTPUT)}
        x = columns.pop("x")
        error = str(columns.pop("error"))
        return cls(seed, x, columns, error=error, outputs=with_prefix(arrays, OUTPUT))

    def arrays(self) -> Arrays:
        """Return all but the seed, as arrays by name."""
        outputs = {OUTPUT + name: values for name, values in self.outputs.items()}
        return {"x": self.x, "error": np.array(self.error), **self.columns, **outputs}

    @property
    def spent(self) -> NDArray[Any]:
        """The cost [n] after each evaluation. With no fidelity, that is their number."""
        return self.columns.get("cost", np.arange(1.0, len(self.x) + 1))

    @property
    def whole_budgets(self) -> NDArray[Any]:
        """The least whole budget [n] within which each evaluation falls."""
        return np.ceil(self.spent - ROUNDING).astype(int)

    @property
    def steps(self) -> dict[int, slice]:
        """The rows of each step, by its number. Step 0 is the initial design."""
        numbers, starts, sizes = np.unique(
            self.columns["step"], return_index=True, return_counts=True
        )
        steps = zip(numbers.tolist(), starts.tolist(), sizes.tolist(), strict=True)
        return {int(number): slice(start, start + size) for number, start, size in steps}

    def cost_to_reach(self, metric: str, target: float, sign: int = 1) -> float:
        """Return what was `spent` until `metric` was as good as `target`; infinite for never.

        With a `sign` of −1, higher is better.
        """
        values = self.columns.get(metric, np.zeros(0))
        rows = np.flatnonzero(sign * values <= sign * target)
        return float(self.spent[rows[0]]) if len(rows) else math.inf


def with_prefix(arrays: Arrays, prefix: str) -> Arrays:
    """Return those of the `arrays` whose names begin with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): values
        for name, values in arrays.items()
        if name.startswith(prefix)
    }
