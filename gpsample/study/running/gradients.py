"""Getting gradients from a simulator. Workers import this, so only autograd imports torch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from gpsample.core import SimulatorError

Way = Literal["result", "autograd"]
_KEYS = ("gradients", "gradient")


class Differentiated(NamedTuple):
    """A simulator's outputs, their gradients, and the way in which those came, if any did."""

    outputs: Any
    gradients: Any = None
    way: Way | None = None

    @classmethod
    def of(cls, result: Any) -> "Differentiated":
        """Return the parts of a pair, of a dict with a key for gradients, or of a plain result."""
        if isinstance(result, tuple) and len(result) == 2:
            outputs, gradients = result
            return cls(outputs, gradients, way="result")
        if isinstance(result, Mapping):
            for key in _KEYS:
                if key in result:
                    outputs = {name: value for name, value in result.items() if name != key}
                    return cls(outputs, result[key], way="result")
        return cls(result)


@dataclass(frozen=True)
class WithGradients:
    """One call of a `function`, in the first of the `ways` that gives gradients.

    Attributes:
        point: The inputs by name, or as one array or tensor.
    """

    function: Callable[..., Any]
    point: Any
    ways: tuple[Way, ...]

    def __call__(self) -> Differentiated:
        without_gradients = None
        faults = []
        for way in self.ways:
            try:
                result = self._by_autograd() if way == "autograd" else self._as_given()
            except Exception as fault:  # it may only take the other kind of number
                if len(self.ways) == 1:
                    raise
                where = " on tensors that need a gradient" if way == "autograd" else ""
                faults.append(f"{type(fault).__name__}{where}: {fault}")
                continue
            if result.way is not None:
                return result
            if without_gradients is None:
                without_gradients = result
        if without_gradients is None:
            raise SimulatorError("; and ".join(faults))
        return without_gradients

    def _as_given(self) -> Differentiated:
        return Differentiated.of(self._call(self.point))

    def _call(self, point: Any) -> Any:
        return self.function(**point) if isinstance(point, dict) else self.function(point)

    def _by_autograd(self) -> Differentiated:
        """Call the function on tensors, and differentiate it unless it gives gradients itself."""
        import torch

        with torch.inference_mode(False), torch.enable_grad():
            leaves: Any
            # The function gets copies of the leaves, so that it may change its inputs in place.
            if isinstance(self.point, dict):
                leaves = {
                    name: _leaf(value)
                    for name, value in self.point.items()
                    if isinstance(value, float)
                }
                point = self.point | {name: leaf.clone() for name, leaf in leaves.items()}
            else:
                leaves = _leaf(self.point)
                point = leaves.clone()
            outputs, gradients, way = Differentiated.of(self._call(point))
            if way is None:
                gradients = _gradients(outputs, leaves)
                way = None if gradients is None else "autograd"
        return Differentiated(_detached(outputs), _detached(gradients), way)


def _leaf(value: Any) -> Any:
    import torch

    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def _gradients(outputs: Any, leaves: Any) -> Any:
    """The gradient of one output, or those of several by name; None if none has one."""
    if not isinstance(outputs, Mapping):
        return _gradient(outputs, leaves)
    by_output = {name: _gradient(output, leaves) for name, output in outputs.items()}
    return {name: gradient for name, gradient in by_output.items() if gradient is not None} or None


def _gradient(output: Any, leaves: Any) -> Any:
    """The gradient of `output` in the form of the `leaves`: one tensor, or a dict by input."""
    import torch

    if not getattr(output, "requires_grad", False) or output.is_complex():
        return None
    is_by_name = isinstance(leaves, dict)
    inputs = list(leaves.values()) if is_by_name else [leaves]
    # Each point's result depends on that point alone, so their sum has all the gradients.
    parts = torch.autograd.grad(output.sum(), inputs, retain_graph=True, materialize_grads=True)
    return dict(zip(leaves, parts, strict=True)) if is_by_name else parts[0]


def _detached(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _detached(part) for name, part in value.items()}
    return value.tolist() if hasattr(value, "detach") else value
