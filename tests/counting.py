"""Counting the operations that a GPU would launch, and the times that its host would wait.

It works within `pretend_gpu`, and so tells the device's tensors from those that stay on the host.
"""

from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from pretend_gpu import on_gpu, tensors_in

# These read a value, have a result whose shape depends on values, or check a solver's status.
WAITING = {"item", "_local_scalar_dense", "equal", "is_nonzero", "allclose", "nonzero", "bincount"}
WAITING |= {"masked_select", "unique_dim", "_unique2", "unique_consecutive", "_linalg_check_errors"}
WAITING |= {
    f"{lead}linalg_{name}" for lead in ("", "_") for name in ("eigh", "svd", "lstsq", "pinv")
}
WAITING |= {f"linalg_{name}" for name in ("eigvalsh", "svdvals", "cholesky", "inv", "solve")}
WAITING |= {"cholesky_inverse", "cholesky_solve"}  # in a batch
LU = {"_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_inv_ex"}  # wait beyond 16 unknowns
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
COPYING = {"tensor", "new_tensor", "as_tensor", "to", "cpu", "cuda", "copy_"}
FREE = {"_unsafe_view", "empty", "new_empty", "empty_like", "empty_strided"}


@dataclass
class Counts:
    """Operations other than views; and synchronisations, with every copy that waits."""

    operations: int = 0
    synchronisations: int = 0

    def note(self, name, launches, waits):
        self.operations += launches
        self.synchronisations += waits


class Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, call, types, given=(), named=None):
        result, name = call(*given, **named or {}), call.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            if any(map(on_gpu, tensors_in(given))):
                # A backward pass is hidden from the stand-in. A copy stays where it is.
                for tensor in tensors_in(result) if name != "copy_" else ():
                    tensor.untyped_storage().on_gpu = True
                masked = name in INDEXING and any(
                    i.dtype == torch.bool for i in tensors_in(given[1])
                )
                free = call.is_view or name in FREE or torch.Tag.inplace_view in call.tags
                large_lu = name in LU and given[0].shape[-1] > 16
                self.counts.note(name, not free, masked or large_lu or name in WAITING)
        return result


class Copies(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, call, types, given=(), named=None):
        result, name = call(*given, **named or {}), call.__name__
        with torch._C.DisableTorchFunction():
            sources, ends = ([*map(on_gpu, tensors_in(own))] for own in (given, result))
        if name in ("__getitem__", "__setitem__") and sources[0]:
            parts = given[1] if isinstance(given[1], tuple) else [given[1]]
            self.counts.note(name, False, not all(sources) or any(type(p) is list for p in parts))
        elif name in ("tensor", "new_tensor"):
            self.counts.note(name, False, ends[0])
        elif (named or {}).get("non_blocking") and not sources[0]:  # queued, like a kernel
            self.counts.note(name, ends[0], False)
        elif name in COPYING or name == "tolist":
            self.counts.note(name, False, sources[:1] != (ends or [False]))
        elif any(ends) and not sources:  # such as arange
            self.counts.note(name, name not in FREE, False)
        return result


@contextmanager
def counting(counts=None):
    with Copies(counts := counts or Counts()), Operations(counts):
        yield counts
