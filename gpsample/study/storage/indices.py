"""A study's file holds every choice as the index of its option, and memory holds its code."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from gpsample.core import CPU, as_tensor
from gpsample.space.space import Space
from gpsample.study.storage.records import Record, Records


def points_from(stored: Any, space: Space) -> Tensor:
    """Return the points [n, d] that were `stored` as rows."""
    rows = as_tensor(stored, "The stored points", CPU)
    return space.from_indices(rows.reshape(-1, space.dim))


def records_from(stored: list[Record], space: Space) -> list[Record]:
    """Return copies of the `stored` records, as memory holds them."""
    rows = space.from_indices(Records(space).points(stored)).tolist()
    return [replace(record, x=row) for record, row in zip(stored, rows, strict=True)]


def records_to_store(records: Iterable[Record], space: Space) -> list[Record]:
    """Return copies of the `records`, as a file holds them."""
    records = list(records)
    rows = space.as_indices(Records(space).points(records)).tolist()
    return [replace(record, x=row) for record, row in zip(records, rows, strict=True)]
