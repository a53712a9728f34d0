"""A table of results as a problem: its rows are the only points, and running one looks it up."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, as_tensor, warn
from gpsample.core.table_form import OPTIONS
from gpsample.space.space import Space
from gpsample_kernels import nearest_index


def from_table(table: Any, output: str | None = None, **columns: Any) -> Problem:
    """Return the problem whose candidates are the designs in `table`, a frame or a file.

    A design that was run several times has the mean of its results.

    Args:
        output: The column of results; by default the last.
        columns: Any of `inputs`, `ignore`, `keep`, `log` and `choice`, as for `gpsample suggest`;
            and for a file, any of the options of `read_table`, such as `sheet` or `header`.
    """
    from gpsample.io import tables  # pandas is slow to import

    is_frame = hasattr(table, "columns")
    layout = {key: columns.pop(key) for key in OPTIONS if key in columns}
    if is_frame:  # its layout is known, so nothing is to be guessed
        layout = {"header": 1, "delimiter": ",", "decimal": "."} | layout
        table = io.StringIO(tables.to_csv(table))
    loaded = tables.load_table(table, given_as="keyword" if layout else "suffix", **layout)

    roles: dict[str, Any] = {
        role: [names] if isinstance(names, str) else list(names) for role, names in columns.items()
    }
    last_column = list(loaded.cells)[-1]
    runs = tables.Runs.of(loaded, tables.Roles([output or last_column], **roles))
    for message in [*runs.flags, *loaded.omissions]:
        warn(message)

    x = runs.x[~runs.pending]
    y = runs.y[~runs.pending].iloc[:, 0]
    means = y.groupby([x[name] for name in x], sort=False).transform("mean")
    distinct = ~x.duplicated()
    rows = runs.space.read(x[distinct], device=CPU)
    return Problem(
        name="table" if is_frame else Path(loaded.name).name,
        function=Lookup(runs.space, rows, as_tensor(means[distinct], "results")),
        space=runs.space,
        optimum=means.min(),
        candidates=rows,
    )


@dataclass(frozen=True, eq=False)
class Lookup:
    """The function that gives the one of `values` [m] that belongs to the nearest of `rows`."""

    space: Space
    rows: Tensor  # [m, d]
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        points = self.space.to_unit(x)
        rows = self.space.to_unit(self.rows.to(x))
        nearest = nearest_index(points.reshape(-1, rows.shape[-1]), rows)
        return self.values.to(x)[nearest].view(x.shape[:-1])
