"""Keeping derivatives of every order right, beside the hand-written first-order passes.

Each such pass has a plain twin in ordinary torch. The twin takes over under `torch.func`, forward
mode, `torch.compile` and `torch.export`, and in a backward pass that is itself differentiated.
"""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")


def transformed() -> bool:
    """Whether the code is being traced or transformed, so that it must not branch on a value."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def tracked(*tensors: Any) -> bool:
    """Whether a derivative in any of these may be asked for."""
    needed = any(isinstance(each, Tensor) and each.requires_grad for each in tensors)
    return (needed and torch.is_grad_enabled()) or transformed()


def backward_through(
    plain: Callable[..., Any], inputs: Iterable[Tensor], *cotangents: Tensor | None
) -> list[Tensor | None]:
    """The gradients of `plain` in its `inputs`. They have a graph if the backward pass does."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view gets a partial derivative, even if one input is a function of another.
        own = [each.view_as(each) if each.requires_grad else each for each in inputs]
        outputs = found if isinstance(found := plain(*own), tuple) else (found,)
    pairs = zip(outputs, cotangents, strict=True)
    ends, grads = zip(*((o, c) for o, c in pairs if c is not None and o.requires_grad), strict=True)
    needed = [each for each in own if each.requires_grad]
    slopes = iter(torch.autograd.grad(ends, needed, grads, create_graph=again, allow_unused=True))
    return [next(slopes) if each.requires_grad else None for each in own]


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, error: Exception, *sources: Tensor) -> Tensor:
        ctx.error = error
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise ctx.error


def refusal(error: Exception, *sources: Tensor) -> Tensor:
    """A zero to add to what ignores the `sources`: its derivative in them raises the `error`."""
    return _Refusal.apply(error, *sources)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, error: Exception) -> Tensor:
        ctx.save_for_backward(x)
        ctx.error = error
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        again = torch.is_grad_enabled()
        return grad + refusal(ctx.error, *ctx.saved_tensors) if again else grad, None


def first_order(x: Tensor, error: Exception) -> Tensor:
    """`x`, for a function that is right to first order only. A second derivative is the `error`."""
    return _FirstOrder.apply(x, error) if x.requires_grad else x


class cached_with_graph(Generic[T]):
    """A cached property whose tensors keep their graph, even if it is first read without one.

    Nothing is cached under a transform, whose tensors must not outlive it.
    """

    def __init__(self, func: Callable[[Any], T]) -> None:
        self.func, self.name, self.__doc__ = func, func.__name__, func.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        if transformed():
            return self.func(owner)
        with torch.inference_mode(False), torch.enable_grad():
            value = vars(owner)[self.name] = self.func(owner)
        return value
