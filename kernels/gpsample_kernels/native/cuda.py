"""The scalar loops on a GPU, with a thread for each item. This needs the extra `cuda`.

Numba compiles the same source as for the CPU.
"""

import warnings
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import torch
from numba import cuda
from numba.core.errors import NumbaWarning
from torch import Tensor

from gpsample_kernels.native.functions import callees, loop
from gpsample_kernels.native.host import Target

_THREADS = 32  # in a block; few, so that a few hundred starts still spread over the card


class CudaTarget(Target):
    """Runs loops on a CUDA `device`, in the queue that torch is using. The host does not wait."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def hold(self, state: Any) -> Any:
        """Return a named tuple of tensors on the `device`, as `run` takes it."""
        return type(state)(*(self.view(field) for field in state))

    def run(self, one: loop, items: int, *arguments: Any) -> None:
        """Queue a loop for so many `items`."""
        if items:
            self.launch(kernel_of(one), items, tuple(self.view(value) for value in arguments))

    def view(self, value: Any) -> Any:
        """Return a tensor as Numba's array in the same memory, and anything else as it is."""
        if not isinstance(value, Tensor):
            return value
        with cuda.gpus[self.device.index or 0]:
            return cuda.as_cuda_array(value.detach(), sync=False)

    def launch(self, kernel: Any, items: int, arguments: tuple[Any, ...]) -> None:
        """Queue the `kernel`."""
        queue = torch.cuda.current_stream(self.device).cuda_stream
        with cuda.gpus[self.device.index or 0], warnings.catch_warnings():
            warnings.simplefilter("ignore", NumbaWarning)  # that so few threads leave the card idle
            blocks, threads = grid_for(items)
            kernel[blocks, threads, cuda.external_stream(queue)](items, arguments)


def grid_for(items: int) -> tuple[int, int]:
    """Return the blocks that so many `items` take, and the threads in each."""
    return -(-items // _THREADS), _THREADS


def over_items(one: loop) -> Callable[[int, tuple[Any, ...]], None]:
    """Return the Python source of a loop's kernel, which takes the items' number and a tuple."""
    body = _on_device(one.body)

    def each_item(items: int, arguments: tuple[Any, ...]) -> None:
        item = cuda.grid(1)
        if item < items:
            body(item, *arguments)

    return each_item


@cache
def kernel_of(one: loop) -> Any:
    """Return the kernel of a scalar loop, which is compiled at its first launch."""
    return cuda.jit(over_items(one))


@cache
def _on_device(function: Callable[..., Any]) -> Any:
    """`function` as a device function, which calls the routines as device functions too."""
    namespace = dict(function.__globals__)
    namespace |= {name: _on_device(callee) for name, callee in callees(function).items()}
    return cuda.jit(device=True)(FunctionType(function.__code__, namespace, function.__name__))
