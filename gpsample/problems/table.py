"""A table of results as a problem: its rows are the only points, and running one looks it up."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from gpsample.core import CPU, as_tensor, warn
from gpsample.problems.problem import Problem
from gpsample.question import Space
from gpsample_kernels import nearest_index


def from_table(table: Any, output: str | None = None, **columns: Iterable[str]) -> Problem:
    """The problem whose candidates are the designs in `table`, a frame or a file.

    A design that was run several times has the mean of its results.

    Args:
        output: The column of results; by default the last.
        columns: Any of `inputs`, `ignore`, `keep`, `log` and `choice`, as for `gpsample suggest`.
    """
    from gpsample.tables import Roles, Runs, load_table, to_csv  # pandas is slow to import

    framed = hasattr(table, "columns")
    cells = load_table(io.StringIO(to_csv(table)) if framed else table)
    listed: Any = {k: [v] if isinstance(v, str) else [*v] for k, v in columns.items()}
    results = Runs.of(cells, Roles([output or [*cells.cells][-1]], **listed))
    for words in [*results.flags, *cells.remarks * bool(cells.summaries)]:
        warn(words)
    x, y = results.x[~results.pending], results.y[~results.pending].iloc[:, 0]
    means = y.groupby([x[name] for name in x], sort=False).transform("mean")
    first, space = ~x.duplicated(), results.space
    rows, values = space.read(x[first], device=CPU), as_tensor(means[first], "results")
    name = "table" if framed else Path(cells.name).name
    return Problem(name, _Lookup(space, rows, values), space, means.min(), candidates=rows)


@dataclass(frozen=True, eq=False)
class _Lookup:
    space: Space
    rows: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        points, rows = (self.space.to_unit(each.to(x)) for each in (x, self.rows))
        found = nearest_index(points.reshape(-1, rows.shape[-1]), rows)
        return self.values.to(x)[found].view(x.shape[:-1])
