"""Eight numbers that a processor works on at once, and the arrays that compiled code keeps them in.

A compiler vectorises simple loops by itself, but it does not keep a block of a matrix product in
registers, nor vectorise an exponential. With `Lanes` both are written out, for any processor: eight
float64 are one register of AVX-512, two of AVX2 and four of NEON. No lane affects another, so a
point's result does not depend on which points stand beside it.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from llvmlite import ir

from gpsample_kernels.native.arrays import Matrix, Rows, Vector

WIDTH = 8
REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSABLE = ("contract",)  # a product and a sum may become one instruction

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding this leaves a number's whole part in its lowest bits

Panel = Annotated[Any, "panel"]
"""Eight adjacent columns of a matrix. `panel[row]` reads or writes `Lanes`."""


class Lanes:
    """Eight float64. An operation on them writes the instruction that the `builder` has come to.

    A loop or a routine has the arithmetic operators, and `lanes[k]` for one of the numbers. The
    other methods are for `elementwise` functions.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fadd", self, other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fsub", self, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fmul", self, other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fdiv", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return self._arithmetic("fsub", other, self)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._arithmetic("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.value))

    def __pow__(self, power: int) -> "Lanes":
        return self if power == 1 else self * self ** (power - 1)

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        """Return a condition for `where`, which is false for NaN."""
        return self._new(self.builder.fcmp_ordered("<", self.value, self._value_of(other)))

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self._new(self.builder.fcmp_ordered(">", self.value, self._value_of(other)))

    def __getitem__(self, lane: int) -> Any:
        return self.builder.extract_element(self.value, lane)

    def select(self, if_true: "Lanes | float", if_false: "Lanes | float") -> "Lanes":
        """Return one or the other in each lane, as this condition holds there or not."""
        values = self._value_of(if_true), self._value_of(if_false)
        return self._new(self.builder.select(self.value, *values))

    def at_least(self, least: "Lanes | float") -> "Lanes":
        """Return the larger of the two. NaN stays."""
        return (self < least).select(least, self)

    def at_most(self, most: "Lanes | float") -> "Lanes":
        """Return the smaller of the two. NaN stays."""
        return (self > most).select(most, self)

    def abs(self) -> "Lanes":
        """Return the absolute values."""
        return self._intrinsic("fabs")

    def sqrt(self) -> "Lanes":
        """Return the square roots."""
        return self._intrinsic("sqrt")

    def round(self) -> "Lanes":
        """Return the nearest whole numbers, of numbers below 2⁵¹ in size."""
        return self + _ROUNDER - _ROUNDER

    def power_of_two(self) -> "Lanes":
        """Return 2 to the power of these whole numbers, which lie between −1022 and 1023."""
        exponent = (self + (_ROUNDER + _EXPONENT_BIAS))._bits()
        return self._from_bits(self.builder.shl(exponent, _INTEGERS([_MANTISSA_BITS] * WIDTH)))

    def exponent(self) -> "Lanes":
        """Return ⌊log₂⌋ of these positive numbers."""
        biased = self.builder.lshr(self._bits(), _INTEGERS([_MANTISSA_BITS] * WIDTH))
        rounder = self._new(self._value_of(_ROUNDER))._bits()
        return self._from_bits(self.builder.or_(biased, rounder)) - (_ROUNDER + _EXPONENT_BIAS)

    def with_lane(self, lane: int, other: "Lanes") -> "Lanes":
        """Return these, but the `other` in one `lane`."""
        return self._new(self.builder.insert_element(self.value, other[lane], lane))

    def by_case(
        self, case: int, formulas: Sequence[Callable[["Lanes"], Sequence["Lanes"]]]
    ) -> tuple["Lanes", ...]:
        """Return the results of the formula whose number is `case`. Only that one is evaluated."""
        builder = self.builder
        blocks = [builder.append_basic_block() for _ in formulas]
        after = builder.append_basic_block()
        switch = builder.switch(case, blocks[0])
        results = []
        for number, (block, formula) in enumerate(zip(blocks, formulas, strict=True)):
            switch.add_case(number, block)
            builder.position_at_end(block)
            results.append(formula(self))
            builder.branch(after)

        builder.position_at_end(after)
        merged = [builder.phi(REALS) for _ in results[0]]
        for block, values in zip(blocks, results, strict=True):
            for phi, lanes in zip(merged, values, strict=True):
                phi.add_incoming(lanes.value, block)
        return tuple(self._new(phi) for phi in merged)

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _value_of(self, operand: "Lanes | float") -> Any:
        return operand.value if isinstance(operand, Lanes) else REALS([float(operand)] * WIDTH)

    def _arithmetic(self, name: str, left: "Lanes | float", right: "Lanes | float") -> "Lanes":
        write = getattr(self.builder, name)
        return self._new(write(self._value_of(left), self._value_of(right), flags=_FUSABLE))

    def _intrinsic(self, name: str) -> "Lanes":
        module = self.builder.module
        name = f"llvm.{name}.v{WIDTH}f64"
        declared = module.globals.get(name)
        function = declared or ir.Function(module, ir.FunctionType(REALS, [REALS]), name)
        return self._new(self.builder.call(function, [self.value]))

    def _bits(self) -> Any:
        return self.builder.bitcast(self.value, _INTEGERS)

    def _from_bits(self, bits: Any) -> "Lanes":
        return self._new(self.builder.bitcast(bits, REALS))


Spread = Annotated[Any, "lanes"]
"""A parameter of an `elementwise` function: `Lanes`, or a number that is put in every lane."""


# `lowering` gives compiled code its own form of these five. Their bodies say what they mean.


def panel_of(matrix: Matrix, column: int) -> Panel:
    """Return the eight columns of `matrix` from that `column` on, which must be adjacent."""
    return matrix[:, column : column + WIDTH]


def panel_along(vector: Vector, first: int) -> Panel:
    """Return `vector` from its element `first` on, as rows of eight."""
    return vector[first:].reshape(-1, WIDTH)


def empty(rows: int, columns: int) -> Rows:
    """Return a matrix to work in, which must be given to `release`."""
    return np.empty((rows, columns))


def zeros(rows: int, columns: int) -> Rows:
    """Return a matrix of zeros, which must be given to `release`."""
    return np.zeros((rows, columns))


def release(*matrices: Rows) -> None:
    """Free the memory of `matrices` from `empty` or `zeros`."""
