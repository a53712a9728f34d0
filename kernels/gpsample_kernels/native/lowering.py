"""What Numba must be taught: the types of `lanes`, and how to read a loop's arguments."""

import operator
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import count
from typing import Any, get_args, get_origin

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

from gpsample_kernels.native import lanes
from gpsample_kernels.native.arrays import annotations_of, layout_of
from gpsample_kernels.native.lanes import REALS, WIDTH, Lanes, Panel, Spread

_WORD = ir.IntType(64)
_WORD_BYTES = 8
_ADDRESS = ir.IntType(8).as_pointer()
_CACHE_LINE = 64  # bytes, to which new matrices are aligned
_ELEMENTS = {torch.float64: types.float64, torch.int64: types.int64, torch.bool: types.boolean}


class _LanesType(types.Type):
    pass


class _PanelType(types.Type):
    pass


LANES = _LanesType("Lanes")
PANEL = _PanelType("Panel")
_NAMED = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    type(None): types.none,
    Lanes: LANES,
    Panel: PANEL,
}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, REALS)


@register_model(_PanelType)
class _PanelModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, [("first", types.voidptr), ("stride", types.int64)])


def numba_type(annotation: Any) -> Any:
    """Return Numba's type for the `annotation` of a compiled function."""
    if annotation in _NAMED:
        return _NAMED[annotation]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([numba_type(member) for member in get_args(annotation)])
    layout = layout_of(annotation)
    if layout is not None:
        return types.Array(_ELEMENTS[layout.dtype], layout.rank, "A" if layout.strided else "C")
    fields = [numba_type(field) for field in annotations_of(annotation).values()]
    return types.BaseTuple.from_types(fields, annotation)


def typer_of(function: Callable[..., Any], result: Any) -> Callable[..., Any]:
    """Return what tells Numba that any call of `function` has this `result` type, or signature."""
    return wraps(function)(lambda *kinds: result)


# Lanes


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Lanes:
    """`value` itself, or a number in every lane."""
    if kind == LANES:
        return Lanes(builder, value)
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(REALS(ir.Undefined), number, _WORD(0))
    all_the_first = ir.VectorType(ir.IntType(32), WIDTH)(None)
    return Lanes(builder, builder.shuffle_vector(first, first, all_the_first))


def _define_operator(operation: Any, method: Callable[[Lanes, Lanes], Lanes]) -> None:
    type_callable(operation)(
        lambda _: lambda left, right: LANES if LANES in (left, right) else None
    )

    @lower_builtin(operation, LANES, LANES)
    @lower_builtin(operation, LANES, types.Number)
    @lower_builtin(operation, types.Number, LANES)
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return method(*(_as_lanes(context, builder, *operand) for operand in operands)).value


for _name in "add", "sub", "mul", "truediv":
    _define_operator(getattr(operator, _name), getattr(operator, _name))
    _define_operator(getattr(operator, f"i{_name}"), getattr(operator, _name))


def define_elementwise(function: Callable[..., Any]) -> None:
    """Let compiled code call an `elementwise` function, with a number for any `Spread`."""
    *parameters, result = annotations_of(function).values()
    type_callable(function)(lambda _: typer_of(function, numba_type(result)))

    @lower_builtin(function, types.VarArg(types.Any))
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            _as_lanes(context, builder, value, kind) if parameter in (Lanes, Spread) else value
            for parameter, value, kind in zip(parameters, values, signature.args, strict=True)
        ]
        results = function(*arguments)
        if isinstance(results, tuple):
            return context.make_tuple(builder, signature.return_type, [r.value for r in results])
        return results.value if result is Lanes else results


# Panels


@type_callable(lanes.panel_of)
@type_callable(lanes.panel_along)
def _type_of_panel(context: Any) -> Any:
    return lambda array, first: PANEL


@lower_builtin(lanes.panel_of, types.Array, types.Integer)
@lower_builtin(lanes.panel_along, types.Array, types.Integer)
def _panel(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, values[0])
    panel = cgutils.create_struct_proxy(PANEL)(context, builder)
    panel.first = builder.bitcast(builder.gep(array.data, [values[1]]), _ADDRESS)
    is_vector = array_type.ndim == 1
    panel.stride = (
        _WORD(WIDTH * _WORD_BYTES) if is_vector else builder.extract_value(array.strides, 0)
    )
    return panel._getvalue()


def _row_address(context: Any, builder: Any, panel: Any, row: Any) -> Any:
    panel = cgutils.create_struct_proxy(PANEL)(context, builder, panel)
    address = builder.gep(panel.first, [builder.mul(row, panel.stride)])
    return builder.bitcast(address, REALS.as_pointer())


@type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    return lambda whole, index: {PANEL: LANES, LANES: types.float64}.get(whole)


@lower_builtin(operator.getitem, LANES, types.Integer)
def _read_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return Lanes(builder, values[0])[values[1]]


@lower_builtin(operator.getitem, PANEL, types.Integer)
def _read_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_row_address(context, builder, *values), align=_WORD_BYTES)


@type_callable(operator.setitem)
def _type_of_assignment(context: Any) -> Any:
    return lambda whole, index, value: types.none if whole == PANEL else None


@lower_builtin(operator.setitem, PANEL, types.Integer, types.Any)
def _write_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    panel, row, value = values
    row_of_lanes = _as_lanes(context, builder, value, signature.args[2]).value
    builder.store(row_of_lanes, _row_address(context, builder, panel, row), align=_WORD_BYTES)
    return context.get_dummy_value()


# Memory. Numba's own arrays would need its runtime, so these come from the C library.


def _call_c(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _array_at(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """The structure of a contiguous array of that `kind`, whose elements start at `address`."""
    array = context.make_array(kind)(context, builder)
    item_size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [item_size]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
    )
    return array


@type_callable(lanes.empty)
@type_callable(lanes.zeros)
def _type_of_new_matrix(context: Any) -> Any:
    return lambda rows, columns: types.float64[:, ::1]


def _define_allocation(function: Any, zeroed: bool) -> None:
    @lower_builtin(function, types.Integer, types.Integer)
    def write(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
        size = builder.add(builder.mul(builder.mul(*shape), _WORD(_WORD_BYTES)), _WORD(_CACHE_LINE))
        if zeroed:
            block = _call_c(builder, "calloc", _ADDRESS, size, _WORD(1))
        else:
            block = _call_c(builder, "malloc", _ADDRESS, size)
        next_line = builder.add(builder.ptrtoint(block, _WORD), _WORD(_CACHE_LINE))
        aligned = builder.and_(next_line, _WORD(-_CACHE_LINE))
        array = _array_at(context, builder, signature.return_type, aligned, list(shape))
        array.parent = builder.bitcast(block, array.parent.type)
        return array._getvalue()


_define_allocation(lanes.empty, zeroed=False)
_define_allocation(lanes.zeros, zeroed=True)


@infer_global(lanes.release)
class _ReleaseTemplate(AbstractTemplate):
    def generic(self, matrices: Any, named: Any) -> Any:
        return types.none(*matrices)


@lower_builtin(lanes.release, types.VarArg(types.Any))
def _release(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    for kind, matrix in zip(signature.args, values, strict=True):
        block = context.make_array(kind)(context, builder, matrix).parent
        _call_c(builder, "free", ir.VoidType(), builder.bitcast(block, _ADDRESS))
    return context.get_dummy_value()


# A loop's arguments


def read_arguments(context: Any, builder: Any, kinds: Any, first_word: Any) -> list[Any]:
    """Return arguments of these `kinds`, read from the words that `arrays` has written."""
    addresses = (builder.gep(first_word, [_WORD(place)]) for place in count())
    words = (builder.load(address, align=1) for address in addresses)
    return [_read_argument(context, builder, kind, words) for kind in kinds]


def _read_argument(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        fields = [_read_argument(context, builder, field, words) for field in kind]
        return context.make_tuple(builder, kind, fields)
    word = next(words)
    if isinstance(kind, types.Array):
        shape = [next(words) for _ in range(kind.ndim)]
        return _array_at(context, builder, kind, word, shape)._getvalue()
    if kind == types.float64:
        return builder.bitcast(word, ir.DoubleType())
    return builder.trunc(word, context.get_value_type(kind))
