"""The measurements that a calibration is to match, from a table."""

from collections.abc import Sequence
from typing import Any

from gpsample.core import InputError
from gpsample.core.curve import Curve
from gpsample.tables.curves import curve_in
from gpsample.tables.table import Table


def measurement_in(
    table: Table,
    column: str,
    axis: str | None,
    imaginary: str | None = None,
    noise: float | str | None = None,
) -> tuple[Curve, Any]:
    """The curve in a `column`, and its `noise`: a std, or the name of a column of them."""
    stds = table.numbers(table.find(noise)) if isinstance(noise, str) else noise
    return curve_in(table, column, axis, imaginary), stds


def measurements_in(
    table: Table, outputs: Sequence[str], curves: Sequence[str], axis: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the noise of those `outputs` that have a column. "name_noise" holds its stds.

    The `curves` run along the column `axis`; by default along the only one that is left.
    """
    if not (found := table.columns_for(outputs)):
        raise InputError(
            f"{table.name} must have a column for one of the outputs {', '.join(outputs)}."
        )
    stds = {name: f"{own}_noise" for name, own in found.items() if f"{own}_noise" in table.cells}
    left = [name for name in table.cells if name not in (*found.values(), *stds.values())]
    if axis is None and len(left) > 1 and {*curves} & {*found}:
        raise InputError(
            f"Keep one column beside the outputs in {table.name}, as their axis, not "
            f"{', '.join(left)}."
        )
    along = axis or next(iter(left), None)
    each = {
        k: measurement_in(table, own, along if k in curves else None, noise=stds.get(k))
        for k, own in found.items()
    }
    return {k: curve for k, (curve, _) in each.items()}, {k: each[k][1] for k in stds}
