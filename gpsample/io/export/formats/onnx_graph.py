"""An ONNX model in doubles, from x [m, d] to a tensor for each output.

It has no Transpose, since onnxruntime fuses one with a MatMul into an operator that some of its
releases have only for floats.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from gpsample import __version__
from gpsample.core import InputError
from gpsample.io.export.description import Description
from gpsample.io.export.formats.text import Labels, printable
from gpsample.io.export.graph import Instruction, Program

_OPSET = 18
_IR_VERSION = 8
# ONNX's numbers for these types.
_BOOL = 9
_DOUBLE = 11
# Any other operation has its own name in ONNX, with a capital.
_OPERATORS = {
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "minimum": "Min",
    "maximum": "Max",
    "sum": "ReduceSum",
    "prod": "ReduceProd",
    "amin": "ReduceMin",
    "amax": "ReduceMax",
}


class _OnnxNode(NamedTuple):
    """One use of an `operator`, whose inputs and output are the names of tensors."""

    operator: str
    inputs: tuple[str, ...]
    output: str
    attributes: dict[str, Any]


class _OnnxOutput(NamedTuple):
    """A result of the model, of a type such as `_DOUBLE`, which has this `shape` at each point."""

    name: str
    element_type: int
    shape: tuple[int, ...] = ()
    unit: str = ""


def serialised(description: Description, name: str) -> bytes:
    """Return the file. Its metadata hold the notes, and as JSON the names, axes and checks."""
    try:
        from onnx import helper
    except ImportError:
        raise InputError("An ONNX file needs the package onnx: pip install onnx.") from None
    labels = Labels([output.name for output in description.outputs], description.quantities)
    graph = _graph_of(description, labels)
    model = helper.make_model(
        graph.to_proto(name, description.space.dim),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="gpsample",
        producer_version=__version__,
        doc_string="\n".join(printable(note) for note in description.notes),
    )
    metadata = _metadata(description, labels)
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model.SerializeToString()


def _graph_of(description: Description, labels: Labels) -> "_Graph":
    """Return the graph, whose results are the predictions, any chance of a crash, and the flag."""
    groups = {quantity: description.nodes(quantity) for quantity in description.quantities}
    groups["crash"] = description.crash_nodes
    groups["flag"] = [description.extrapolated]
    program, places = Program.of_groups(groups)
    graph = _Graph(labels)
    tensors = graph.add_program(program)
    for quantity in description.quantities:
        results = zip(labels.outputs[quantity], description.outputs, places[quantity], strict=True)
        for label, output, place in results:
            graph.add_output(label, tensors[place], shape=output.shape, unit=output.unit)
    if description.crash_probability is not None:
        graph.add_output(labels.unused("crash_probability"), tensors[places["crash"][0]])
    graph.add_flag(labels.extrapolated, tensors[places["flag"][0]])
    return graph


def _metadata(description: Description, labels: Labels) -> dict[str, Any]:
    outputs = description.outputs
    checks = description.checks
    choices = description.choices
    expected = {}
    for quantity, by_output in checks.expected.items():
        for label, output, values in zip(labels.outputs[quantity], outputs, by_output, strict=True):
            expected[label] = values.reshape(len(values), *output.shape).tolist()
    tolerances = dict(zip(labels.outputs["mean"], checks.tolerances, strict=True))
    curves = {output.name: output.axis for output in outputs if output.axis is not None}
    return {
        "inputs": description.space.names,
        "units": dict(description.original.units),
        "options": {name: entry.options for name, entry in choices.items()},
        "codes": {name: entry.codes[: entry.count] for name, entry in choices.items()},
        "axes": {name: axis.tolist() for name, axis in curves.items()},
        "check": {"x": checks.x.tolist(), "expected": expected, "tolerances": tolerances},
    }


class _Graph:
    """An ONNX graph that is being built. Its tensors go by names that no label has."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._argument = labels.unused("x")
        self._nodes: list[_OnnxNode] = []
        self._constants: dict[str, Any] = {}
        self._outputs: list[_OnnxOutput] = []

    def add_program(self, program: Program) -> list[str]:
        """Return the name of each instruction's tensor: [m, r, c], or [r, c] if it is constant."""
        tensors: list[str] = []
        for step in program.instructions:
            inputs = [tensors[place] for place in step.operands]
            tensors.append(self._add_step(step, inputs, program))
        return tensors

    def add_output(
        self, label: str, tensor: str, shape: tuple[int, ...] = (), unit: str = ""
    ) -> None:
        """Make `tensor` [m, 1, p] a result [m, *shape] of the model."""
        self._add("Reshape", tensor, self._constant([-1, *shape]), output=label)
        self._outputs.append(_OnnxOutput(label, _DOUBLE, shape=shape, unit=unit))

    def add_flag(self, label: str, tensor: str) -> None:
        """Make `tensor` [m, 1, 1] a result [m] of the model that is true or false."""
        flat = self._add("Reshape", tensor, self._constant([-1]))
        self._add("Cast", flat, to=_BOOL, output=label)
        self._outputs.append(_OnnxOutput(label, _BOOL))

    def to_proto(self, name: str, dim: int) -> Any:
        """Return ONNX's own form of it, for points of `dim` inputs."""
        from onnx import helper, numpy_helper

        nodes = [
            helper.make_node(operator, inputs, [output], name=output, **attributes)
            for operator, inputs, output, attributes in self._nodes
        ]
        argument = helper.make_tensor_value_info(self._argument, _DOUBLE, ["m", dim])
        results = [
            helper.make_tensor_value_info(label, element_type, ["m", *shape], unit)
            for label, element_type, shape, unit in self._outputs
        ]
        # The operands of "dot" and "whiten" are read only in another form.
        used = {tensor for node in self._nodes for tensor in node.inputs}
        constants = [
            numpy_helper.from_array(values, tensor)
            for tensor, values in self._constants.items()
            if tensor in used
        ]
        return helper.make_graph(
            nodes, name, inputs=[argument], outputs=results, initializer=constants
        )

    def _add_step(self, step: Instruction, inputs: Sequence[str], program: Program) -> str:
        operator = _OPERATORS.get(step.operation, step.operation.capitalize())
        match step.operation:
            case "input":
                return self._add("Unsqueeze", self._argument, self._constant([1]))
            case "constant":
                return self._constant(step.data)
            case "whiten":
                packed = program.instructions[step.operands[1]].data
                return self._whiten(inputs[0], packed, size=step.shape[1])
            case "dot":
                rows = program.instructions[step.operands[1]].data
                return self._add("MatMul", inputs[0], self._constant(rows.T))
            case "transpose":  # of a vector; the 0 keeps the number of points
                return self._add("Reshape", inputs[0], self._constant([0, *step.shape]))
            case "square":
                return self._add("Mul", inputs[0], inputs[0])
            case "less" | "equal":
                return self._add("Cast", self._add(operator, *inputs), to=_DOUBLE)
            case "where":
                condition = self._add("Cast", inputs[0], to=_BOOL)
                return self._add("Where", condition, inputs[1], inputs[2])
            case "sum" | "prod" | "amin" | "amax":
                return self._add(operator, inputs[0], self._constant([2]))
            case "take":
                return self._add("Gather", inputs[0], self._constant(step.data), axis=2)
            case "join":
                return self._add("Concat", *inputs, axis=2)
        return self._add(operator, *inputs)

    def _whiten(self, right_side: str, packed: Any, size: int) -> str:
        """ONNX has no triangular solver, and a product with the inverse needs one refinement."""
        factor = np.zeros((size, size))
        factor[np.tril_indices(size)] = packed
        inverse = self._constant(solve_triangular(factor, np.eye(size), trans="T", lower=True))
        rough = self._add("MatMul", right_side, inverse)
        reproduced = self._add("MatMul", rough, self._constant(factor.T))
        residual = self._add("Sub", right_side, reproduced)
        correction = self._add("MatMul", residual, inverse)
        return self._add("Add", rough, correction)

    def _add(self, operator: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        """Add a node, and return the name of its `output`, which by default is a new one."""
        output = output or self._labels.unused(f"t{len(self._nodes)}")
        self._nodes.append(_OnnxNode(operator, inputs, output, attributes))
        return output

    def _constant(self, values: Any) -> str:
        """Add a constant, and return its name."""
        array = np.asarray(values)
        name = self._labels.unused(f"c{len(self._constants)}")
        self._constants[name] = array.astype(np.int64) if array.dtype.kind == "i" else array
        return name
