"""A derived number that is a user's function of one run's outputs, in torch."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.scope import Derivation, Scope, require_real_number

RunFunction = Callable[[Mapping[str, Tensor]], Any]


def derivation_by_function(name: str, function: RunFunction) -> Derivation:
    """Return the derivation of the number `name`, which applies `function` to many runs at once."""
    return _OwnFunction(name, function)


@dataclass(frozen=True)
class _OwnFunction:
    """A `Derivation` by `torch.vmap`. A comparison's folder knows it by its class and fields."""

    name: str
    function: RunFunction

    def __call__(self, scope: Scope) -> Tensor:
        def of_one_run(outputs: dict[str, Tensor], others: dict[str, Tensor]) -> Tensor:
            one_run = Scope(
                outputs=_with_values(scope.outputs, outputs),
                others=_with_values(scope.others, others),
                read=scope.read,
            )
            number = self.function(_OneRun(one_run))
            require_real_number(self.name, number, number.squeeze().shape)
            return number.reshape(())

        readable = [*scope.outputs.values(), *scope.others.values()]
        batch = torch.broadcast_shapes(*(sampled.values.shape[:-1] for sampled in readable))
        outputs = _as_rows(scope.outputs, batch)
        others = _as_rows(scope.others, batch)
        try:
            return torch.vmap(of_one_run)(outputs, others).view(batch).double()
        except InputError:
            raise
        except Exception as fault:  # whatever a user's function makes of it
            raise InputError(
                f"The derived {self.name!r} must make one number of a run's outputs in torch "
                f"alone, with no if on their values, but it failed with {type(fault).__name__}: "
                f"{fault}"
            ) from None


@dataclass(frozen=True, eq=False)
class _OneRun(Mapping[str, Tensor]):
    """The outputs by name. It also answers to an input's name, and to "name.axis"."""

    scope: Scope

    def __getitem__(self, name: str) -> Tensor:
        if name.endswith(".axis") and name not in self.scope.outputs:
            return self.scope[name.removesuffix(".axis")].places
        return self.scope[name].shaped

    def __iter__(self) -> Iterator[str]:
        return iter(self.scope.outputs)

    def __len__(self) -> int:
        return len(self.scope.outputs)


def _as_rows(by_name: Mapping[str, Sampled], batch: torch.Size) -> dict[str, Tensor]:
    """The values by name, each with one row for every point of the `batch`."""
    return {
        name: sampled.values.expand(*batch, -1).reshape(batch.numel(), -1)
        for name, sampled in by_name.items()
    }


def _with_values(forms: Mapping[str, Sampled], rows: Mapping[str, Tensor]) -> dict[str, Sampled]:
    """The `rows` of one point, with the shapes and axes of the `forms`."""
    return {name: forms[name]._replace(values=values) for name, values in rows.items()}
