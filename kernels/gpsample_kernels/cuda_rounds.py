"""The scalar loops on a GPU, with a thread for each item. This needs the extra `cuda`.

Numba compiles the same source as for the CPU. Before it is used on a device, it must solve a few
small problems there as the host does.
"""

import warnings
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from gpsample_kernels import lbfgsb, newton, steps
from gpsample_kernels.native.functions import callees, loop
from gpsample_kernels.native.targets import HOST, Target
from gpsample_kernels.streams import Stream

_THREADS = 32  # in a block; few, so that a few hundred starts still spread over the card
_TRIAL_STARTS = 2 * _THREADS + 8  # which fill some blocks and part of another


class CudaTarget(Target):
    """Runs loops on a CUDA `device`, in the queue that torch is using. The host does not wait."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def hold(self, state: Any) -> Any:
        return type(state)(*(self.view(field) for field in state))

    def run(self, one: loop, items: int, *arguments: Any) -> None:
        if items:
            self.launch(kernel_of(one), items, tuple(self.view(value) for value in arguments))

    def view(self, value: Any) -> Any:
        """Return a tensor as Numba's array in the same memory, and anything else as it is."""
        from numba import cuda

        if not isinstance(value, Tensor):
            return value
        with cuda.gpus[self.device.index or 0]:
            return cuda.as_cuda_array(value.detach(), sync=False)

    def launch(self, kernel: Any, items: int, arguments: tuple[Any, ...]) -> None:
        """Queue the `kernel`."""
        from numba import cuda
        from numba.core.errors import NumbaWarning

        queue = torch.cuda.current_stream(self.device).cuda_stream
        with cuda.gpus[self.device.index or 0], warnings.catch_warnings():
            warnings.simplefilter("ignore", NumbaWarning)  # that so few threads leave the card idle
            blocks = -(-items // _THREADS)
            kernel[blocks, _THREADS, cuda.external_stream(queue)](items, arguments)


def over_items(one: loop) -> Callable[[int, tuple[Any, ...]], None]:
    """Return the Python source of a loop's kernel, which takes the items' number and a tuple."""
    from numba import cuda

    body = _on_device(one.body)

    def each_item(items: int, arguments: tuple[Any, ...]) -> None:
        item = cuda.grid(1)
        if item < items:
            body(item, *arguments)

    return each_item


@cache
def kernel_of(one: loop) -> Any:
    """Return the kernel of a scalar loop, which is compiled at its first launch."""
    from numba import cuda

    return cuda.jit(over_items(one))


@cache
def _on_device(function: Callable[..., Any]) -> Any:
    """`function` as a device function, which calls the routines as device functions too."""
    from numba import cuda

    namespace = dict(function.__globals__)
    namespace |= {name: _on_device(callee) for name, callee in callees(function).items()}
    return cuda.jit(device=True)(FunctionType(function.__code__, namespace, function.__name__))


def checked_target(device: torch.device) -> Target:
    """Return the target on that `device` if it passes its check; or else the host, and warn."""
    target = CudaTarget(device)
    reason = fault(target)
    if not reason:
        return target
    warnings.warn(
        f"The optimisers' rounds run on the host, and not on {device} ({reason}). Set "
        "GPSAMPLE_CUDA_ROUNDS=0 to do so without this warning.",
        RuntimeWarning,
        stacklevel=2,
    )
    return HOST


def fault(target: Target, size: int = 5) -> str:
    """Return what is wrong with the scalar loops on a `target`, or "" if it agrees with the host."""
    try:
        for solve in TRIALS.values():
            actual = solve(target, _TRIAL_STARTS, size)
            expected = solve(HOST, _TRIAL_STARTS, size)
            torch.testing.assert_close(actual.cpu(), expected, rtol=1e-6, atol=1e-6)
    except (
        Exception
    ) as error:  # the driver may be absent, or compiling or launching fail in any way
        first_line = str(error).strip().partition("\n")[0]
        return f"{type(error).__name__}: {first_line}"
    return ""


def _valleys(target: Target, starts: int, size: int) -> tuple[Callable[..., Any], dict[str, Any]]:
    """A quartic's value, gradient and curvature; and racing starts, which some bounds will hold."""
    stream = Stream.from_seeds(torch.zeros((), dtype=torch.long, device=target.device))
    centre = 3 * stream.fork("centre").uniform(size) - 1

    def quartic(x: Tensor, entries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        offset = x - centre
        value = (offset**4 + offset**2).sum(-1)
        return value, 4 * offset**3 + 2 * offset, torch.diag_embed(12 * offset**2 + 2)

    start = stream.uniform(starts // 4, 4, size)
    low = torch.zeros_like(centre)
    settings = {"start": start, "low": low, "high": low + 1, "target": target}
    return quartic, settings | {"tolerance": 1e-12, "reach": 0.3, "race": 0.1, "rounds": 5}


def _by_lbfgsb(target: Target, starts: int, size: int) -> Tensor:
    quartic, settings = _valleys(target, starts, size)
    return lbfgsb.minimize(lambda x, entries: quartic(x, entries)[:2], memory=3, **settings).x


def _by_newton(target: Target, starts: int, size: int) -> Tensor:
    quartic, settings = _valleys(target, starts, size)
    return newton.minimize(quartic, **settings).x


def _by_labels(target: Target, entries: int, size: int) -> Tensor:
    """The gains of the best labels, for a step in one input under white noise."""
    stream = Stream.from_seeds(torch.arange(entries, device=target.device))
    x = stream.uniform(4, 2 * size)
    y = (x[:, 0] > 0.5) + 0.1 * stream.fork("noise").normal(2 * size)
    identity = torch.diag_embed(torch.ones_like(y))
    model = steps.StepModels(
        precision=(identity - 1 / y.shape[-1])[:, None],
        half_log_det=torch.zeros_like(y[:, :1]),
        laplacian=0.1 * identity,
        y=y,
        sample_count=torch.full_like(y[:, 0], y.shape[-1]),
    )
    return steps.likeliest_labels(model, x, guess=y > 1, target=target)[1]


TRIALS = {"lbfgsb": _by_lbfgsb, "newton": _by_newton, "labels": _by_labels}
"""For each scalar loop, a problem in so many items and variables that a target is to solve."""
