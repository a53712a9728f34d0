"""The array types of compiled functions, and how tensors are handed to them.

A loop gets its arguments as 8-byte words, in order: an array is its address and its sizes, and a
named tuple is its fields.
"""

import math
import struct
from collections.abc import Callable
from functools import cache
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
        self._addresses: list[int] = []
        self._words = b""

    def words(self) -> bytes:
        """Return it as a loop reads it. They are written again if a tensor has moved."""
        addresses = list(map(Tensor.data_ptr, self._tensors))
        if addresses != self._addresses:
            pairs = zip(_writers_of_fields(type(self.fields)), self.fields, strict=True)
            self._words = b"".join([write(field) for write, field in pairs])
            self._addresses = addresses
        return self._words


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
    layout = layout_of(annotation)
    if layout is None:
        return struct.Struct("d" if annotation is float else "q").pack
    dtype, rank, _ = layout
    pack = struct.Struct(f"{1 + rank}q").pack
    no_rows = pack(*[0] * (1 + rank))

    def write(tensor: Tensor) -> bytes:
        if tensor is NOTHING:
            return no_rows
        if not (tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()):
            raise TypeError(f"A compiled loop takes a contiguous {dtype} tensor on the CPU here.")
        if rank == 1:
            return pack(tensor.data_ptr(), tensor.numel())
        shape = tuple(tensor.shape)
        return pack(tensor.data_ptr(), math.prod(shape[: 1 - rank]), *shape[1 - rank :])

    return write


@cache
def _writers_of_fields(record: type) -> list[Callable[[Any], bytes]]:
    return [writer_for(annotation) for annotation in annotations_of(record).values()]
