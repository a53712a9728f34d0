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
        """From a pair, or from a dict that has them under a key, or from a plain result."""
        if isinstance(result, tuple) and len(result) == 2:
            return cls(result[0], result[1], "result")
        if isinstance(result, Mapping) and (keys := [key for key in _KEYS if key in result]):
            return cls({k: v for k, v in result.items() if k != keys[0]}, result[keys[0]], "result")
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
        plain, faults = None, []
        for way in self.ways:
            try:
                found = self._by_autograd() if way == "autograd" else self._as_given()
            except Exception as fault:  # it may only take the other kind of number
                if len(self.ways) == 1:
                    raise
                where = " on tensors that need a gradient" * (way == "autograd")
                faults.append(f"{type(fault).__name__}{where}: {fault}")
                continue
            if found.way is not None:
                return found
            plain = plain or found
        if plain is None:
            raise SimulatorError("; and ".join(faults))
        return plain

    def _as_given(self) -> Differentiated:
        return Differentiated.of(self._call(self.point))

    def _call(self, point: Any) -> Any:
        return self.function(**point) if isinstance(point, dict) else self.function(point)

    def _by_autograd(self) -> Differentiated:
        import torch

        def leaf(value: Any) -> Any:
            return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()

        def gradient(output: Any) -> Any:
            if not getattr(output, "requires_grad", False) or output.is_complex():
                return None
            inputs, total = [*leaves.values()], output.sum()
            found = torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
            return dict(zip(leaves, found, strict=True)) if named else found[0]

        named = isinstance(self.point, dict)
        with torch.inference_mode(False), torch.enable_grad():
            given = self.point if named else {"x": self.point}
            leaves = {k: leaf(v) for k, v in given.items() if isinstance(v, float) or not named}
            # Copies, so that the simulator may change its inputs in place.
            copies = {name: value.clone() for name, value in leaves.items()}
            point = given | copies if named else copies["x"]
            result, own, way = Differentiated.of(self._call(point))
            if way is None and isinstance(result, Mapping):
                own = {k: g for k, y in result.items() if (g := gradient(y)) is not None} or None
            elif way is None:
                own = gradient(result)
        way = way or (None if own is None else "autograd")
        return Differentiated(_detached(result), _detached(own), way)


def _detached(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _detached(part) for name, part in value.items()}
    return value.tolist() if hasattr(value, "detach") else value
