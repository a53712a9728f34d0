"""The three kinds of compiled function. Each is plain Python, and its annotations are its types.

- A `loop` is the body of a loop over independent items, and is what Python calls.
- A `routine` is called by loops and by other routines.
- An `elementwise` function is a formula in `Lanes`, which is inlined wherever it is called.

Compiled code checks no index and raises no error, so the caller of a loop sees to the shapes.
"""

import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpsample_kernels.autodiff import transformed
from gpsample_kernels.native import library
from gpsample_kernels.native.arrays import annotations_of, writer_for

Function = TypeVar("Function", bound=Callable[..., Any])

_PLAIN = (Tensor, torch.nn.Parameter)
_LEAST_SHARED_WORK = 1e7  # multiplications, which repay waking other threads


class loop:
    """Marks a function whose first parameter is the number of an item, such as a batch entry."""

    def __init__(self, body: Callable[..., None]) -> None:
        self.body = body
        self.name = f"{body.__module__}.{body.__name__}"

    def __call__(self, items: int, *arguments: Any, work: float = 0) -> None:
        """Run the body for so many `items`. A named tuple among the `arguments` comes `Checked`.

        Args:
            work: About how many multiplications that takes. Much work is shared among as many
                threads as torch is set to use.
        """
        if len(arguments) != len(self._writers):
            raise TypeError(f"{self.name} takes {len(self._writers)} arguments after the items.")
        words = b"".join(map(operator.call, self._writers, arguments))
        run = library.function(self.name)
        threads = 1 if work < _LEAST_SHARED_WORK else min(items, torch.get_num_threads())
        if threads <= 1:
            run(words, 0, items)
            return

        def run_share(share: int) -> None:
            run(words, items * share // threads, items * (share + 1) // threads)

        others = [_workers(os.getpid()).submit(run_share, share) for share in range(1, threads)]
        try:
            run_share(0)
        finally:  # even after an interrupt, the tensors must outlive the threads that write them
            for other in others:
                other.result()

    @cached_property
    def annotations(self) -> list[Any]:
        """Those of the parameters after the first."""
        return list(annotations_of(self.body).values())[1:-1]

    @cached_property
    def _writers(self) -> list[Callable[[Any], bytes]]:
        return [writer_for(annotation) for annotation in self.annotations]


def routine(function: Function) -> Function:
    """Mark a function that compiled code may call. It is compiled once, however many do."""
    function.compiled_as = "routine"  # type: ignore[attr-defined]
    return function


def reduction(function: Function) -> Function:
    """Mark a `routine` whose sums may be taken in any order, so that they can be vectorised."""
    function.compiled_as = "reduction"  # type: ignore[attr-defined]
    return function


def elementwise(function: Function) -> Function:
    """Mark a function of `Lanes` that compiled code may call.

    Python runs it while its caller is compiled, and each operation on `Lanes` writes an
    instruction. So it may use any Python, but cannot branch on a value.
    """
    function.compiled_as = "elementwise"  # type: ignore[attr-defined]
    return function


def callees(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the marked functions that `function` calls, by the names that it knows them by."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: callee for name, callee in named.items() if hasattr(callee, "compiled_as")}


def fast_math(function: Callable[..., Any]) -> set[str]:
    """Return the liberties that a compiler may take with it. None of them assumes finite values."""
    is_reduction = getattr(function, "compiled_as", None) == "reduction"
    return {"contract", "reassoc", "nsz"} if is_reduction else {"contract"}


def is_native(*tensors: Tensor) -> bool:
    """Return whether loops can read the `tensors`: float64, on the CPU, and under no transform."""
    # A tracer would take whatever a loop has written for a constant.
    if transformed() or torch._C._is_tracing() or torch._C._len_torch_dispatch_stack():
        return False
    for tensor in tensors:
        if not (tensor.is_cpu and tensor.dtype is torch.float64 and _holds_its_values(tensor)):
            return False
    return True


def _holds_its_values(tensor: Tensor) -> bool:
    """False for a subclass, the gradient in a vectorised Jacobian, and torch's lazy tensors."""
    is_plain = type(tensor) in _PLAIN and torch._C._has_storage(tensor)
    return is_plain and not (tensor.is_neg() or tensor._is_zerotensor())


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """The threads of that `process`. One that was forked does not have its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpsample")
