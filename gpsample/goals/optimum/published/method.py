"""What the published methods share: each fits a model of its own, whatever a study's is."""

from dataclasses import dataclass, replace
from typing import ClassVar

from gpsample.core import InputError
from gpsample.engine.data.rules import Rules
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.models.model import Model
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.space.rules import space_rules


@dataclass(frozen=True)
class Published(Strategy):
    """A method for the optimum of one output.

    Attributes:
        takes_limits: Whether it can heed constraints on outputs.
    """

    serves = OptimumGoal
    needs_model = False
    takes_limits: ClassVar[bool] = True

    def check(self, rules: Rules) -> None:
        rules = space_rules(rules)
        has = {
            "several fidelities": rules.space.fidelity is not None,
            "inputs that scatter": rules.scatter is not None,
            "a cheap objective": rules.objective is not None,
            "constraints on outputs": bool(rules.modelled) and not self.takes_limits,
        }
        lacking = [words for words in has if has[words]]
        if lacking:
            raise InputError(
                f"{type(self).__name__} is the published method, which does not take "
                f"{lacking[0]}; the default strategy does."
            )


def with_model(scene: Scene, model: Model) -> Scene:
    """Return the `scene` with this `model` [k, b] in place of the study's."""
    return replace(scene, fit=lambda: model)
