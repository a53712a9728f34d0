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
    """The problem whose candidates are the designs in `table`, a frame or a file.

    A design that was run several times has the mean of its results.

    Args:
        output: The column of results; by default the last.
        columns: Any of `inputs`, `ignore`, `keep`, `log` and `choice`, as for `gpsample suggest`;
            and for a file, any of the options of `read_table`, such as `sheet` or `header`.
    """
    from gpsample.io.tables import (
        Roles,  # pandas is slow to import
        Runs,
        load_table,
        to_csv,
    )

    framed = hasattr(table, "columns")
    form = {key: columns.pop(key) for key in OPTIONS if key in columns}
    if framed:  # its layout is known, so nothing is to be guessed
        form = {"header": 1, "delimiter": ",", "decimal": ".", **form}
    source = io.StringIO(to_csv(table)) if framed else table
    cells = load_table(source, given_as="keyword" if framed or form else "suffix", **form)
    listed: Any = {k: [v] if isinstance(v, str) else [*v] for k, v in columns.items()}
    results = Runs.of(cells, Roles([output or [*cells.cells][-1]], **listed))
    for words in [*results.flags, *cells.omissions]:
        warn(words)
    x, y = results.x[~results.pending], results.y[~results.pending].iloc[:, 0]
    means = y.groupby([x[name] for name in x], sort=False).transform("mean")
    first, space = ~x.duplicated(), results.space
    rows, values = space.read(x[first], device=CPU), as_tensor(means[first], "results")
    name = "table" if framed else Path(cells.name).name
    return Problem(name, Lookup(space, rows, values), space, means.min(), candidates=rows)


@dataclass(frozen=True, eq=False)
class Lookup:
    """The function that gives the value of the nearest of a table's rows."""

    space: Space
    rows: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        points, rows = (self.space.to_unit(each.to(x)) for each in (x, self.rows))
        found = nearest_index(points.reshape(-1, rows.shape[-1]), rows)
        return self.values.to(x)[found].view(x.shape[:-1])
