"""Reading the results that a user tells: numbers, or outputs by name."""

from collections.abc import Mapping, Sequence

from gpsample.arrays import CPU, Values, as_tensor
from gpsample.errors import InputError, unknown


def read_results(y: Values, count: int, unnamed: str) -> list[dict[str, float]]:
    """The outputs of `count` points, a dict for each. Plain numbers are called `unnamed`."""
    if isinstance(y, list | tuple) and any(isinstance(row, Mapping) for row in y):
        if len(y) != count:
            raise InputError(f"y must hold a result for each of the {count} points, not {len(y)}.")
        return [read_results(row, 1, unnamed)[0] for row in y]
    is_table = hasattr(y, "columns") and all(isinstance(name, str) for name in y.columns)
    if isinstance(y, Mapping) or is_table:
        columns = {str(name): _column(y[name], count, f"The output {name!r}") for name in y}
    else:
        columns = {unnamed: _column(y, count, "y")}
    return [{name: values[i] for name, values in columns.items()} for i in range(count)]


def goal_output(wanted: str | None, names: Sequence[str]) -> str:
    """Which of the outputs `names` the goal is about."""
    if wanted is not None and wanted not in names:
        raise unknown("output", wanted, names)
    if wanted is None and len(names) != 1:
        raise InputError(
            f"The simulator gives the outputs {', '.join(names)}; name the goal's with output=."
        )
    return wanted or names[0]


def _column(values: Values, count: int, name: str) -> list[float]:
    column = as_tensor(values, name, CPU)
    if column.numel() != count or column.squeeze().ndim > 1:
        raise InputError(
            f"{name} must hold one number for each of the {count} points, not shape "
            f"{list(column.shape)}; give several outputs as a dict."
        )
    return column.flatten().tolist()
