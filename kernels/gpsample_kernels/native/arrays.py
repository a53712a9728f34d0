"""The array types of compiled functions, and how tensors are handed to them.

A loop gets its arguments as 8-byte words. For each argument these are the address of every array in
it, and then each array's sizes and each number, in the order of its fields.
"""

import math
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, get_type_hints

import torch
from torch import Tensor

Record = TypeVar("Record", bound=tuple[Any, ...])


class Layout(NamedTuple):
    """The elements and the number of dimensions of an array.

    A tensor may have more dimensions. Its leading ones then count as one, as a batch does.

    Attributes:
        strided: Whether it may be a view with any strides. A tensor must always be contiguous.
    """

    dtype: torch.dtype
    rank: int
    strided: bool = False


Vector = Annotated[Any, Layout(torch.float64, 1)]
Rows = Annotated[Any, Layout(torch.float64, 2)]
Matrix = Annotated[Any, Layout(torch.float64, 2, strided=True)]
Stack = Annotated[Any, Layout(torch.float64, 3)]
Integers = Annotated[Any, Layout(torch.int64, 1)]
IntegerRows = Annotated[Any, Layout(torch.int64, 2)]
Flags = Annotated[Any, Layout(torch.bool, 1)]

NOTHING = torch.empty(0, 0, 0, dtype=torch.float64, device="cpu")
"""An array with no rows, for a result that is not wanted."""


class Checked(Generic[Record]):
    """A named tuple of tensors and numbers, checked once for all the loops that it is given to."""

    def __init__(self, fields: Record) -> None:
        self.fields = fields
        self._tensors = [field for field in fields if isinstance(field, Tensor)]
        parts = zip(_describers(type(fields)), fields, strict=True)
        self._description = b"".join([describe(field) for describe, field in parts])

    def words(self) -> bytes:
        """Return it as a loop reads it. A tensor can move, so its address is read every time."""
        addresses = [tensor.data_ptr() for tensor in self._tensors]
        return struct.pack(f"{len(addresses)}q", *addresses) + self._description


def layout_of(annotation: Any) -> Layout | None:
    """Return the layout that `annotation` names, or None if it is not that of an array."""
    return getattr(annotation, "__metadata__", (None,))[0]


def annotations_of(annotated: Any) -> dict[str, Any]:
    """Return the annotations of a function's parameters, or of a named tuple's fields."""
    return get_type_hints(annotated, include_extras=True)


def writer_for(annotation: Any) -> Callable[[Any], bytes]:
    """Return the function that gives the words of an argument with this `annotation`."""
    if hasattr(annotation, "_fields"):
        return Checked.words
    describe = _describer(annotation)
    if layout_of(annotation) is None:
        return describe
    write_address = struct.Struct("q").pack
    return lambda tensor: write_address(tensor.data_ptr()) + describe(tensor)


@cache
def _describers(record: type) -> list[Callable[[Any], bytes]]:
    return [_describer(annotation) for annotation in annotations_of(record).values()]


def _describer(annotation: Any) -> Callable[[Any], bytes]:
    """The function that gives the words of a number, or the sizes of a tensor."""
    layout = layout_of(annotation)
    if layout is None:
        return struct.Struct("d" if annotation is float else "q").pack
    return partial(_sizes, layout.dtype, layout.rank, struct.Struct(f"{layout.rank}q").pack)


def _sizes(dtype: torch.dtype, rank: int, write: Callable[..., bytes], tensor: Tensor) -> bytes:
    if tensor is NOTHING:
        return bytes(8 * rank)
    if not (tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()):
        raise TypeError(f"A compiled loop takes a contiguous {dtype} tensor on the CPU here.")
    if rank == 1:
        return write(tensor.numel())
    *leading, last = tensor.shape
    if rank == 2:
        return write(math.prod(leading), last)
    return write(math.prod(leading[:-1]), leading[-1], last)
