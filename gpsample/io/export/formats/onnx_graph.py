"""An ONNX model in doubles, from x [m, d] to a tensor for each output.

It has no Transpose, since onnxruntime fuses one with a MatMul into an operator that some of its
releases have only for floats.
"""

import json
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from gpsample import __version__
from gpsample.core import InputError
from gpsample.io.export.description import Description
from gpsample.io.export.formats.text import Labels, printable
from gpsample.io.export.graph import Program
from gpsample.space.inputs import Choice

_OPSET, _IR_VERSION = 18, 8
_OPERATORS = {"subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"}
_OPERATORS |= {"minimum": "Min", "maximum": "Max", "sum": "ReduceSum", "prod": "ReduceProd"}
_OPERATORS |= {"amin": "ReduceMin", "amax": "ReduceMax"}


def serialised(description: Description, name: str) -> bytes:
    """The file. Its metadata hold the notes, and as JSON the names, axes and check points."""
    try:
        from onnx import TensorProto, helper, numpy_helper
    except ImportError:
        raise InputError("An ONNX file needs the package onnx: pip install onnx.") from None
    outputs, checks = description.outputs, description.checks
    labels = Labels([output.name for output in outputs], description.quantities)
    predictions = description.nodes(*description.quantities)
    program = Program.of([*predictions, *description.crash_nodes, description.extrapolated])
    graph = _Graph(argument := labels.unused("x"), labels)
    values = graph.run(program)
    found, declared = iter(values[place] for place in program.results), []
    for quantity in description.quantities:
        for label, output in zip(labels.outputs[quantity], outputs, strict=True):
            graph.add("Reshape", next(found), graph.constant([-1, *output.shape]), result=label)
            shape: list[str | int] = ["m", *output.shape]
            declared.append(
                helper.make_tensor_value_info(label, TensorProto.DOUBLE, shape, output.unit)
            )
    if description.crash_nodes:
        label = labels.unused("crash_probability")
        graph.add("Reshape", next(found), graph.constant([-1]), result=label)
        declared.append(helper.make_tensor_value_info(label, TensorProto.DOUBLE, ["m"]))
    flat = graph.add("Reshape", next(found), graph.constant([-1]))
    graph.add("Cast", flat, to=TensorProto.BOOL, result=labels.extrapolated)
    declared.append(helper.make_tensor_value_info(labels.extrapolated, TensorProto.BOOL, ["m"]))
    space, read = description.space, {name for _, given, *_ in graph.nodes for name in given}
    whole = helper.make_graph(
        [
            helper.make_node(kind, given, [result], name=result, **attributes)
            for kind, given, result, attributes in graph.nodes
        ],
        name,
        [helper.make_tensor_value_info(argument, TensorProto.DOUBLE, ["m", space.dim])],
        declared,
        [numpy_helper.from_array(own, key) for key, own in graph.constants.items() if key in read],
    )
    model = helper.make_model(
        whole,
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="gpsample",
        producer_version=__version__,
        doc_string="\n".join(map(printable, description.notes)),
    )
    expected = {
        label: own.reshape(len(own), *output.shape).tolist()
        for quantity, each in checks.expected.items()
        for label, output, own in zip(labels.outputs[quantity], outputs, each, strict=True)
    }
    tolerances = dict(zip(labels.outputs["mean"], checks.tolerances, strict=True))
    choices = {k: entry for k, entry in space.inputs.items() if isinstance(entry, Choice)}
    metadata = {
        "inputs": space.names,
        "units": dict(description.original.units),
        "options": {k: entry.options for k, entry in choices.items()},
        "codes": {k: entry.codes[: entry.count] for k, entry in choices.items()},
        "axes": {own.name: own.axis.tolist() for own in outputs if own.axis is not None},
        "check": {"x": checks.x.tolist(), "expected": expected, "tolerances": tolerances},
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model.SerializeToString()


class _Graph:
    """ONNX nodes as (operator, inputs, output, attributes)."""

    def __init__(self, argument: str, labels: Labels) -> None:
        self.argument, self.labels = argument, labels
        self.nodes, self.constants = list[Any](), dict[str, Any]()

    def run(self, program: Program) -> list[str]:
        """The name of each instruction's value: [m, r, c], or [r, c] if it is constant."""
        names: list[str] = []
        for operation, shape, operands, data in program.instructions:
            given = [names[place] for place in operands]
            if operation == "whiten":
                packed = program.instructions[operands[1]].data
                names.append(self._whiten(given[0], packed, shape[1]))
            elif operation == "dot":
                columns = self.constant(program.instructions[operands[1]].data.T)
                names.append(self.add("MatMul", given[0], columns))
            elif operation == "transpose":  # of a vector; the 0 keeps the number of points
                names.append(self.add("Reshape", given[0], self.constant([0, *shape])))
            else:
                names.append(self._step(operation, given, data))
        return names

    def add(self, kind: str, *given: str, result: str = "", **attributes: Any) -> str:
        result = result or self.labels.unused(f"t{len(self.nodes)}")
        self.nodes.append((kind, given, result, attributes))
        return result

    def constant(self, values: Any) -> str:
        array = np.asarray(values)
        name = self.labels.unused(f"c{len(self.constants)}")
        self.constants[name] = array.astype(np.int64) if array.dtype.kind == "i" else array
        return name

    def _whiten(self, right: str, packed: Any, size: int) -> str:
        """ONNX has no triangular solver, and a product with the inverse needs one refinement."""
        factor = np.zeros((size, size))
        factor[np.tril_indices(size)] = packed
        inverse = self.constant(solve_triangular(factor, np.eye(size), trans="T", lower=True))
        rough = self.add("MatMul", right, inverse)
        residual = self.add("Sub", right, self.add("MatMul", rough, self.constant(factor.T)))
        return self.add("Add", rough, self.add("MatMul", residual, inverse))

    def _step(self, operation: str, given: list[str], data: Any) -> str:
        boolean, double = 9, 11  # ONNX's numbers for those types
        operator = _OPERATORS.get(operation, operation.capitalize())
        match operation:
            case "input":
                return self.add("Unsqueeze", self.argument, self.constant([1]))
            case "constant":
                return self.constant(data)
            case "square":
                return self.add("Mul", *given, *given)
            case "less" | "equal":
                return self.add("Cast", self.add(operator, *given), to=double)
            case "where":
                return self.add("Where", self.add("Cast", given[0], to=boolean), *given[1:])
            case "sum" | "prod" | "amin" | "amax":
                return self.add(operator, *given, self.constant([2]))
            case "take":
                return self.add("Gather", *given, self.constant(data), axis=2)
            case "join":
                return self.add("Concat", *given, axis=2)
        return self.add(operator, *given)
