"""Counting the operations that a GPU would launch, and the times that its host would wait."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These read a value, have a result whose shape depends on values, or check a solver's status.
_WAITING = frozenset(
    [
        "item",
        "_local_scalar_dense",
        "equal",
        "is_nonzero",
        "allclose",
        "nonzero",
        "masked_select",
        "bincount",
        "unique_dim",
        "_unique2",
        "unique_consecutive",
        "_linalg_check_errors",
        "_linalg_eigh",
        "linalg_eigh",
        "linalg_eigvalsh",
        "_linalg_svd",
        "linalg_svd",
        "linalg_svdvals",
        "linalg_pinv",
        "linalg_lstsq",
        "linalg_cholesky",
        "linalg_inv",
        "linalg_solve",
    ]
)
_INDEXING = frozenset(["index", "index_put", "index_put_", "_index_put_impl_"])
_COPYING = frozenset(["tolist", "numpy", "tensor", "new_tensor", "from_numpy"])
_FREE = frozenset(["_unsafe_view", "empty", "new_empty", "empty_like", "empty_strided"])


@dataclass
class Counts:
    """Operations other than views; and synchronisations, copies to and from lists among them."""

    operations: int = 0
    synchronisations: int = 0

    def note(self, name: str, launches: bool, waits: bool) -> None:
        """Count one call."""
        self.operations += launches
        self.synchronisations += waits


@contextmanager
def counting(counts: Counts | None = None) -> Iterator[Counts]:
    """Count what torch does meanwhile, as if every tensor were on a GPU."""
    with _Copies(counts := counts or Counts()), _Operations(counts):
        yield counts


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, call: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        name = call.overloadpacket.__name__
        masked = name in _INDEXING and any(_is_mask(index) for index in given[1])
        free = call.is_view or name in _FREE or torch.Tag.inplace_view in call.tags
        self.counts.note(name, not free, masked or name in _WAITING)
        return call(*given, **named or {})


class _Copies(TorchFunctionMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(
        self, call: Callable[..., Any], _: Any, given: Any = (), named: Any = None
    ) -> Any:
        name = getattr(call, "__name__", "")
        listed = name in ("__getitem__", "__setitem__") and _has_list(given[1])
        if listed or name in _COPYING:
            self.counts.note(name, False, True)
        return call(*given, **named or {})


def _is_mask(index: Any) -> bool:
    return isinstance(index, Tensor) and index.dtype == torch.bool


def _has_list(index: Any) -> bool:
    return any(isinstance(part, list) for part in (index if isinstance(index, tuple) else [index]))
