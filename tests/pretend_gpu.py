"""A stand-in for a GPU. It refuses what CUDA refuses, and what CUDA is known to get wrong.

Tensors "on" it are ordinary ones whose storage has a mark. They report the device cuda:0, and so do
the results of every torch function that is given one.
"""

import sys
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

from gpsample.space.columns import ColumnTable
from gpsample_kernels import chunks, lbfgsb, transfers

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take tensors on two devices.
MIXING = {"copy_", "type_as", "expand_as", "view_as", "reshape_as", "__set__", "grad", "backward"}
MIXING |= {"_has_compatible_shallow_copy_type", "tensor_split", "broadcast_tensors"}


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def tensors_in(*things):
    found = []
    for thing in things:
        if isinstance(thing, torch.Tensor):
            found.append(thing)
        elif isinstance(thing, list | tuple):
            found += tensors_in(*thing)
    return found


def placed(result, gpu, sources):
    """`result` on that device, as a copy if it shares its storage with a source on the other."""
    if not isinstance(result, torch.Tensor):
        return result
    if on_gpu(result) != gpu and any(
        result.untyped_storage() is source.untyped_storage() for source in sources
    ):
        result = result.clone()
    result.untyped_storage().on_gpu = gpu
    return result


def in_a_test():
    return "gpsample" not in sys._getframe(2).f_globals["__name__"]


def repeats(name, arguments, named):
    if name in ("scatter_add", "scatter_add_", "index_add", "index_add_"):
        return torch.equal(arguments[-1], arguments[-1].round())
    if name in ("median", "nanmedian", "kthvalue"):
        return len(arguments) == 1 and not named
    return name != "argsort" or named.get("stable", False)


class Pretence(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), named=None):
        named, name = dict(named or {}), function.__name__
        if name == "__get__" and (field := function.__self__.__name__) in GETTERS:
            return GETTERS[field][on_gpu(arguments[0])]
        given = tensors_in(arguments, [*named.values()])
        gpu, target = any(map(on_gpu, given)), None
        if any(tensor.is_cuda for tensor in given):
            raise RuntimeError("The stand-in was given a tensor on a real GPU.")
        if gpu and name == "linalg_solve_triangular" and given[1].shape[-1] > 524_280:
            raise RuntimeError("So many right-hand sides are solved wrongly up to CUDA 13.1.")
        if name in ("numpy", "__array__") and gpu and not named.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        if name in ("cpu", "cuda"):
            return placed(arguments[0], name == "cuda", given)
        if name == "_parse_to":  # for Module.to
            device, *others = function(*arguments, **named)
            return CUDA if gpu else device, *others
        if named.get("device") is not None:
            target, named["device"] = torch.device(named["device"]), CPU
        elif name == "to" and len(arguments) > 1 and not isinstance(arguments[1], torch.dtype):
            where = arguments[1]
            if isinstance(where, torch.Tensor):
                target = CUDA if on_gpu(where) else CPU
            elif where is not None:
                target, arguments = torch.device(where), (arguments[0], CPU, *arguments[2:])
        elif name == "new_tensor":
            target = CUDA if on_gpu(arguments[0]) else CPU
        if target is not None:
            return placed(function(*arguments, **named), target.type == "cuda", given)
        if gpu and not repeats(name, arguments, named) and not in_a_test():
            raise RuntimeError(f"{name} does not repeat on CUDA, or raises if it is asked to.")
        if gpu and name not in MIXING:
            self.check(name, arguments, given)
        result = function(*arguments, **named)
        if name in ("copy_", "expand_as", "view_as", "reshape_as"):
            gpu = on_gpu(arguments[0])
        if name == "grad":
            pairs = zip(result, tensors_in(arguments[1]), strict=True)
            return tuple(placed(slope, on_gpu(of), given) for slope, of in pairs)
        for tensor in tensors_in(result) if gpu else ():
            tensor.untyped_storage().on_gpu = True
        return result

    @staticmethod
    def check(name, arguments, given):
        if name in ("__getitem__", "__setitem__") and on_gpu(arguments[0]):
            return  # indices and assigned values may come from the CPU
        if any(tensor.ndim and not on_gpu(tensor) for tensor in given):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu!"
            )


SETTINGS = {"GPSAMPLE_TRITON": "0", "GPSAMPLE_CUDA_ROUNDS": "0", "GPSAMPLE_CROSSOVER": "0"}
GETTERS = {"device": (CPU, CUDA), "is_cuda": (False, True), "is_cpu": (True, False)}
CUDA_CALLS = {
    "is_available": True,
    "device_count": 1,
    "current_device": 0,
    "mem_get_info": (2**30, 2**30),
    "memory_reserved": 0,
    "memory_allocated": 0,
    "get_device_name": "a stand-in",
    "synchronize": None,
    "manual_seed": None,
    "device": nullcontext(),
    "get_rng_state": None,
    "set_rng_state": None,
}


def caches_by_device():
    """Empty twins of the caches, so that a real cuda:0 and the stand-in share no tensor."""
    uploaded = property(lambda table: vars(table).setdefault("_on_the_stand_in", {}))
    return [
        (transfers, "_kept", cache(transfers._kept.__wrapped__)),
        (chunks, "_budgets", {}),
        (ColumnTable, "_uploaded", uploaded),
    ]


def run_backward(values, weights, keep, create, inputs, **_):
    """What autograd's engine does, by way of a function that the stand-in sees."""
    return torch.autograd.grad(values, inputs, weights, keep, create, allow_unused=True)


@contextmanager
def pretend_gpu():
    with ExitStack() as stack:
        for name, answer in CUDA_CALLS.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(mock.patch.dict("os.environ", SETTINGS))
        for owner, name, separate in caches_by_device():
            stack.enter_context(mock.patch.object(owner, name, separate))
        stack.enter_context(mock.patch.object(lbfgsb, "_engine_run_backward", run_backward))
        stack.enter_context(Pretence())
        yield
