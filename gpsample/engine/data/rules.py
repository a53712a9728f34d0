"""The quantities of a question and its constraints, as a search of the unit cube sees them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.data.cube import Cube, UnitCube
from gpsample.engine.data.limits import Limits
from gpsample.engine.data.quantities import CheapFunction, Outputs, Quantity


@dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """Named outputs with limits on them, over the whole cube.

    A study has `SpaceRules`, which also restrict the inputs. They override the members from
    `has_cheap_limits` on, whose versions here are those of no restriction.

    Attributes:
        space: The inputs whose unit cube is searched.
        outputs: The outputs that have a model.
        modelled: The limits on those outputs.
    """

    space: Cube
    device: torch.device
    outputs: Outputs
    modelled: Limits

    @staticmethod
    def unconstrained(dim: int, output: str, device: torch.device) -> "Rules":
        """Return the rules of one `output` over the plain cube in `dim` inputs."""
        outputs = Outputs.of((output,))
        no_limits = Limits({}, outputs.names, device)
        return Rules(space=UnitCube(dim), device=device, outputs=outputs, modelled=no_limits)

    @cached_property
    def target(self) -> Quantity:
        """The quantity that ranks the points."""
        return self.outputs[self.outputs.goal[0]]

    @property
    def objective(self) -> CheapFunction | None:
        """The function that gives the `target`, if it is cheap."""
        return self.target.function

    @cached_property
    def required(self) -> tuple[Quantity, ...]:
        """The quantities without which a run has failed. The `target` is always among them."""
        return tuple(
            quantity
            for quantity in self.outputs.quantities
            if quantity.is_required or quantity.name == self.target.name
        )

    @property
    def limits_goal(self) -> bool:
        """Whether a constraint is on one of the goal's own outputs."""
        return not self.modelled.intervals.keys().isdisjoint(self.outputs.goal)

    @property
    def all_cheap(self) -> bool:
        """Whether nothing needs the simulator."""
        return self.objective is not None and not self.modelled

    def of_goal(self, values: Tensor) -> Tensor:
        """Return the goal's rows [g, ...] of `values` [k, ...]."""
        return self.outputs.of_goal(values)

    def snap(self, unit: Tensor) -> Tensor:
        """Return the points of the cube at which `unit` [..., d] would really be evaluated."""
        return self.space.snap(self.project(unit))

    @property
    def has_cheap_limits(self) -> bool:
        """Whether there are inequalities on functions of the inputs, as `cheap_excess` measures."""
        return False

    @property
    def has_cheap_constraints(self) -> bool:
        """Whether `allows` can refuse a point: by such an inequality, or by an exact rule."""
        return False

    @property
    def projects(self) -> bool:
        """Whether `project` moves points: onto an exact rule, or to the value of a held input."""
        return False

    @property
    def mixes(self) -> bool:
        """Whether an equality or a limit on non-zero inputs ties some inputs together."""
        return False

    def allows(self, unit: Tensor) -> Tensor:
        """Return [...], true for the points `unit` [..., d] that obey every cheap constraint."""
        return unit.new_ones(unit.shape[:-1], dtype=torch.bool)

    def cheap_excess(self, unit: Tensor) -> Tensor:
        """Return how far [..., c] the points `unit` [..., d] break each cheap inequality."""
        return unit[..., :0]

    def project(self, unit: Tensor) -> Tensor:
        """Return the nearest points to `unit` [..., d] that obey the exact rules, if any do."""
        return unit

    def project_smoothly(self, unit: Tensor, frozen: Tensor) -> Tensor:
        """Return `project` with no rounding, so differentiably. No `frozen` [d] axis moves."""
        return unit

    def at_held_values(self, unit: Tensor) -> Tensor:
        """Return [...], true for the points `unit` [..., d] that have every held input's value."""
        return unit.new_ones(unit.shape[:-1], dtype=torch.bool)
