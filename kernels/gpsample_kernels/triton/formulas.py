"""The radial kernels' formulas as one Triton function, `value_and_decay(squared, kind)`.

Triton compiles source text, and cannot call Python. So each formula is evaluated on an
`_Expression`, which writes down what is done to it. The compiler merges repeated terms, and drops
the decay where a program does not use it.
"""

import linecache
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import triton
import triton.language as tl

from gpsample_kernels.arithmetic import Arithmetic
from gpsample_kernels.radial_kernels import KINDS


def _text(operand: "_Expression | float") -> str:
    if isinstance(operand, _Expression):
        return operand.text
    # Some versions of Triton round a bare literal to float32.
    return f"tl.full((1, 1), {float(operand)!r}, squared.dtype)"


def _operate(
    left: "_Expression", symbol: str, right: "_Expression | float", swap: bool = False
) -> "_Expression":
    if swap:
        return _Expression(f"({_text(right)} {symbol} {_text(left)})")
    return _Expression(f"({_text(left)} {symbol} {_text(right)})")


@dataclass(frozen=True)
class _Expression:
    """The Triton source of a function of the block `squared` [BM, BN]."""

    text: str

    __add__ = partialmethod(_operate, "+")
    __sub__ = partialmethod(_operate, "-")
    __mul__ = partialmethod(_operate, "*")
    __truediv__ = partialmethod(_operate, "/")
    __radd__ = partialmethod(_operate, "+", swap=True)
    __rsub__ = partialmethod(_operate, "-", swap=True)
    __rmul__ = partialmethod(_operate, "*", swap=True)
    __rtruediv__ = partialmethod(_operate, "/", swap=True)

    def __pow__(self, power: int) -> "_Expression":
        return _Expression(f"({' * '.join([self.text] * power)})")


_ON_EXPRESSIONS = Arithmetic(
    exp=lambda x: _Expression(f"tl.exp({x.text})"),
    sqrt=lambda x: _Expression(f"tl.sqrt({x.text})"),
)


def _source() -> str:
    """The text of `value_and_decay`, which has a branch for each of `KINDS`."""
    lines = ["def value_and_decay(squared, kind):"]
    for kind, kernel in enumerate(KINDS):
        value, decay = kernel.formula(_Expression("squared"), _ON_EXPRESSIONS, order=1)
        if kind == 0:
            lines.append("    if kind == 0:")
        elif kind < len(KINDS) - 1:
            lines.append(f"    elif kind == {kind}:")
        else:
            lines.append("    else:")
        lines.append(f"        value = {value.text}")
        lines.append(f"        decay = {decay.text}")
    lines.append("    return value, decay")
    return "\n".join(lines) + "\n"


def _jit(source: str, name: str) -> Any:
    """The Triton function `name` that the `source` defines."""
    # Triton reads a function's text through `inspect`, which looks in this cache.
    filename = f"<{name}>"
    linecache.cache[filename] = len(source), None, source.splitlines(keepends=True), filename
    namespace: dict[str, Any] = {"__name__": __name__, "tl": tl}
    exec(compile(source, filename, "exec"), namespace)
    return triton.jit(namespace[name])


value_and_decay = _jit(_source(), "value_and_decay")
