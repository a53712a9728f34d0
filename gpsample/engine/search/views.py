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
        """Return the samples as this view has them. The `model` is fitted only if it is needed."""

        def predict() -> Tensor:
            return model().predict_median(observed.x)

        if self.completed:
            observed = _completed(observed, rules, predict)
        if self.at_target and observed.task is not None:
            unchanged = (observed.task == observed.tasks - 1) | observed.outputs.isnan()
            observed = replace(observed, outputs=observed.outputs.where(unchanged, predict()))
        return observed


def _completed(observed: Observed, rules: Rules, predict: Callable[[], Tensor]) -> Observed:
    """The samples with a prediction for each missing output, and judged again by those."""
    outputs = observed.outputs
    failed = observed.failed
    missing = outputs.isnan()
    if torch.equal(missing, failed.expand_as(outputs)):
        return observed
    if (missing & ~failed).any():
        outputs = predict().where(missing, outputs)
    admitted = rules.allows(observed.x) if observed.admitted is None else observed.admitted
    feasible = (rules.modelled.holds(outputs) & admitted).where(missing.any(0), observed.feasible)
    outputs = outputs.masked_fill(failed, torch.nan)
    return replace(observed, outputs=outputs, feasible=feasible & ~failed, noise=None)
