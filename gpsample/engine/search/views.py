"""The ways in which a strategy may see the samples. They combine in one order, however asked."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.models.model import Model


class View(NamedTuple):
    """What stands in for the results as they were told."""

    completed: bool = False  # predictions, for what partly measured runs did not give
    at_target: bool = False  # the last task's prediction, for the results of the other tasks
    latent: bool = False  # the warped values, and the model of those

    def of(self, observed: Observed, rules: Rules, model: Callable[[], Model]) -> Observed:
        """The samples with those predictions. The `model` is fitted only if one is needed."""

        def means() -> Tensor:
            return model().predict_median(observed.x)

        if self.completed:
            observed = _completed(observed, rules, means)
        if self.at_target and observed.task is not None:
            kept = (observed.task == observed.tasks - 1) | observed.outputs.isnan()
            observed = replace(observed, outputs=observed.outputs.where(kept, means()))
        return observed


def _completed(observed: Observed, rules: Rules, means: Callable[[], Tensor]) -> Observed:
    outputs = observed.outputs
    failed = observed.failed
    if torch.equal(missing := outputs.isnan(), failed.expand_as(outputs)):
        return observed
    if (missing & ~failed).any():
        outputs = means().where(missing, outputs)
    admitted = rules.allows(observed.x) if observed.admitted is None else observed.admitted
    feasible = (rules.modelled.holds(outputs) & admitted).where(missing.any(0), observed.feasible)
    outputs = outputs.masked_fill(failed, torch.nan)
    return replace(observed, outputs=outputs, feasible=feasible & ~failed, noise=None)
