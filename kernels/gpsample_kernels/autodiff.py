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
    """Return whether the code is being traced or transformed, and must not branch on a value."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def tracked(*tensors: Any) -> bool:
    """Return whether a derivative in any of the `tensors` may be asked for."""
    needed = any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)
    return (needed and torch.is_grad_enabled()) or transformed()


def backward_through(
    plain: Callable[..., Any], inputs: Iterable[Tensor], *cotangents: Tensor | None
) -> list[Tensor | None]:
    """Return the gradients of `plain` in its `inputs`, from the `cotangents` of its results.

    They have a graph if the backward pass does. An input that needs no gradient gets None.
    """
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view gets a partial derivative, even if one input is a function of another.
        views = [tensor.view_as(tensor) if tensor.requires_grad else tensor for tensor in inputs]
        results = plain(*views)
    if not isinstance(results, tuple):
        results = (results,)

    outputs = []
    grad_outputs = []
    for result, cotangent in zip(results, cotangents, strict=True):
        if cotangent is not None and result.requires_grad:
            outputs.append(result)
            grad_outputs.append(cotangent)
    needed = [view for view in views if view.requires_grad]
    gradients = torch.autograd.grad(
        outputs, needed, grad_outputs, create_graph=create_graph, allow_unused=True
    )
    remaining = iter(gradients)
    return [next(remaining) if view.requires_grad else None for view in views]


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, error: Exception, *sources: Tensor) -> Tensor:
        ctx.error = error
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise ctx.error


def refusal(error: Exception, *sources: Tensor) -> Tensor:
    """Return a zero whose derivative in the `sources` raises the `error`.

    Add it to a result that ignores them, whose gradient would otherwise be silently wrong.
    """
    return _Refusal.apply(error, *sources)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, error: Exception) -> Tensor:
        ctx.save_for_backward(x)
        ctx.error = error
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():  # this pass is itself being differentiated
            grad = grad + refusal(ctx.error, *ctx.saved_tensors)
        return grad, None


def first_order(x: Tensor, error: Exception) -> Tensor:
    """Return `x` for a function that is right to first order only: a second raises the `error`."""
    return _FirstOrder.apply(x, error) if x.requires_grad else x


def with_graph(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments)`, with gradients recorded whatever the caller has set."""
    if torch.is_inference_mode_enabled():
        with torch._C._InferenceMode(False):  # which turns gradients on too
            return function(*arguments)
    # torch's context managers would take as long as three small operations.
    was_enabled = torch.is_grad_enabled()
    torch._C._set_grad_enabled(True)
    try:
        return function(*arguments)
    finally:
        torch._C._set_grad_enabled(was_enabled)


class cached_with_graph(Generic[T]):
    """A cached property whose tensors keep their graph, even if it is first read without one.

    Nothing is cached under a transform, whose tensors must not outlive it.
    """

    def __init__(self, func: Callable[[Any], T]) -> None:
        self.func = func
        self.name = func.__name__
        self.__doc__ = func.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        if transformed():
            return self.func(owner)
        value = with_graph(self.func, owner)
        vars(owner)[self.name] = value
        return value
