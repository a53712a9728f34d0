"""The few operations, beyond + − × ÷, that a radial kernel's formula is written in.

A formula is given an `Arithmetic`, and so it runs on anything that has an exponential and a square
root: numbers, tensors, the nodes of an exported graph, or the text of a Triton program.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

LOG2_E = math.log2(math.e)
MANY = 2**14  # elements, from which a CPU's time goes to the arithmetic and not to the calls


class Arithmetic:
    """The operations, made from an `exp` and a `sqrt`.

    As in torch, a name that ends in an underscore may overwrite the first argument. These never do.
    """

    def __init__(self, exp: Callable[[Any], Any], sqrt: Callable[[Any], Any]) -> None:
        self._exp = exp
        self._sqrt = sqrt

    def sqrt(self, x: Any) -> Any:
        """Return √x."""
        return self._sqrt(x)

    def rsqrt_(self, x: Any) -> Any:
        """Return 1/√x."""
        return 1 / self.sqrt(x)

    def exp(self, x: Any, rate: float) -> Any:
        """Return exp(rate·x)."""
        return self._exp(rate * x)

    def exp_(self, x: Any, rate: float) -> Any:
        """Return exp(rate·x), where `x` is not needed again."""
        return self.exp(x, rate)

    def multiply_add_(self, x: Any, y: Any, factor: float, plus: Any) -> Any:
        """Return factor·x·y + plus."""
        return factor * x * y + plus


class Differentiable(Arithmetic):
    """The operations on tensors, with derivatives of any order and under any of torch's tracers."""

    def __init__(self) -> None:
        super().__init__(exp=torch.exp, sqrt=torch.sqrt)

    def rsqrt_(self, x: Tensor) -> Tensor:
        return x.rsqrt()

    def multiply_add_(self, x: Tensor, y: Tensor, factor: float, plus: Tensor) -> Tensor:
        return torch.addcmul(plus, x, y, value=factor)


class InPlace(Arithmetic):
    """The operations on tensors without gradients, in the fewest calls and passes through memory.

    On AMD's processors torch's `exp` takes three times as long as its `exp2`, and its `sqrt` twice
    as long as its `rsqrt`. A root's argument must be positive.
    """

    def __init__(self) -> None:
        super().__init__(exp=torch.exp, sqrt=torch.sqrt)

    def sqrt(self, x: Tensor) -> Tensor:
        if x.numel() < MANY or not x.is_cpu:
            return x.sqrt()
        return x.rsqrt().mul_(x)

    def rsqrt_(self, x: Tensor) -> Tensor:
        return x.rsqrt_()

    def exp(self, x: Tensor, rate: float) -> Tensor:
        return x.mul(rate * LOG2_E).exp2_()

    def exp_(self, x: Tensor, rate: float) -> Tensor:
        return x.mul_(rate * LOG2_E).exp2_()

    def multiply_add_(self, x: Tensor, y: Tensor, factor: float, plus: Tensor) -> Tensor:
        return torch.addcmul(plus, x, y, value=factor, out=x)


ON_NUMBERS = Arithmetic(exp=math.exp, sqrt=math.sqrt)
DIFFERENTIABLE = Differentiable()
IN_PLACE = InPlace()
