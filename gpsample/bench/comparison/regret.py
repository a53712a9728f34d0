"""The metrics of any goal that seeks one best value: regret, and those of Sasena (2002, 4.3)."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns, Measure, Metrics
from gpsample.bench.comparison.trace import Trace
from gpsample.core import InputError
from gpsample_kernels.distances import exact_distances

# The least distance of any sample from an optimizer, in the largest share of an input's range.
BOX = "box"
_TOP_SHARE = 0.05  # of the candidates, which the metric "top" counts


def regret_target(optimum: float, precision: float | None) -> float:
    """Return the regret at which a problem is solved: its `precision`, or 1% of its `optimum`."""
    return precision or 0.01 * (abs(optimum) or 1)


class RegretMetrics(Metrics):
    """How good the best sample is, and how near to an optimizer."""

    signs: ClassVar = {
        "regret": 1,
        "best": 1,
        "distance": 1,
        BOX: 1,
        "top": -1,
        "cumulative_regret": 1,
        "closed": -1,
    }
    linear = ("best", "cumulative_regret", "closed")

    def usual(self) -> Measure:
        """Return a regret of 1% of the optimum, or of 0.01 if that is 0; with none, the best."""
        if math.isnan(self.optimum):
            return Measure("best", self._sense, math.nan)
        return Measure("regret", 1, regret_target(self.optimum, self.problem.precision))

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Return the true value of the sample that looks best, and how near the run has come."""
        problem = self.problem
        loss = self.plan.goal.loss(y).where(self.feasible(x) & y.isfinite(), math.inf)
        lowest, incumbent = loss.cummin(-1)
        has_incumbent = lowest.isfinite()
        truth = problem.function(x) if problem.noise else y
        best = truth.gather(-1, incumbent).where(has_incumbent, self._sense * math.inf)

        columns = {"best": best}
        knows_optimum = not math.isnan(self.optimum)
        if knows_optimum:
            columns["regret"] = self.regret_of(best)
        if knows_optimum and self.plan.metric == "closed":
            first_gap = kept.setdefault("first gap", columns["regret"][:, -1:])
            closed = (1 - columns["regret"] / first_gap).clamp_min(0)
            columns["closed"] = closed.where(columns["regret"] > 0, 1).nan_to_num(0)
        if knows_optimum and not (problem.limits or problem.space.levels):
            regrets = self.regret_of(truth).nan_to_num(math.inf, math.inf)
            columns["cumulative_regret"] = regrets.cumsum(-1)
        if problem.candidates is not None:
            columns["top"] = self._share_of_top(truth, counts=loss.isfinite())
        if knows_optimum and problem.optimizers:
            optimizers = x.new_tensor(problem.optimizers)
            distances = exact_distances(problem.active(x), problem.active(optimizers)).amin(-1)
            columns["distance"] = distances.gather(-1, incumbent).where(has_incumbent, math.inf)
            shares = exact_distances(self.active_unit(x), self.active_unit(optimizers), math.inf)
            columns[BOX] = shares.amin(-1).cummin(-1).values
        return {name: values[:, old:] for name, values in columns.items()}

    @property
    def throughout(self) -> bool:
        return False

    def offers(self, x: Tensor) -> list[str]:
        return list(self.of_samples(x, x[..., 0], 0, {}))

    def sign(self, name: str) -> int:
        return self._sense if name == "best" else self.signs[name]

    @cached_property
    def optimum(self) -> float:
        """The best value, or NaN. Without candidates, a problem knows only its minimum."""
        if self.problem.candidates is not None:
            return self._sense * self._candidate_losses[0].item()
        return self.problem.optimum if self._sense > 0 else math.nan

    def regret_of(self, values: Tensor) -> Tensor:
        """Return by how much the true `values` miss the optimum, in their shape."""
        return (self._sense * (values - self.optimum)).clamp_min(0)

    @property
    def _sense(self) -> int:
        """1 if the goal minimises, and −1 if it maximises."""
        return -1 if self.plan.goal.senses == (-1,) else 1

    @cached_property
    def _candidate_losses(self) -> Tensor:
        """The losses [m] of the feasible candidates, from the least."""
        candidates = self.problem.candidates.to(self.stream.device)
        losses = self.plan.goal.loss(self.problem.function(candidates))
        usable = self.feasible(candidates) & losses.isfinite()
        if not usable.any():
            raise InputError(f"No candidate of {self.problem.name} is feasible and has a value.")
        return losses[usable].sort().values

    def _share_of_top(self, truth: Tensor, counts: Tensor) -> Tensor:
        """Return the share [b, n] of the best 5% of the candidates that has been sampled."""
        losses = self._candidate_losses
        threshold = losses[math.ceil(_TOP_SHARE * len(losses)) - 1]
        is_top = self.plan.goal.loss(truth) <= threshold + 1e-12 * threshold.abs()
        return (is_top & counts).double().cumsum(-1) / (losses <= threshold).sum()


def sasena_counts(run: Trace) -> dict[str, float]:
    """Return the evaluations that `run` took to come within 1% of the optimum, if it has a regret.

    "f1%" is for its value, and "x1%" for its place. Both count from the end of the initial design.
    """
    if not (len(run.columns.get("regret", ())) and "best" in run.columns):
        return {}
    optimum = _optimum_of(run)
    size = abs(optimum) if abs(optimum) > 1e-12 else 1
    design_cost = run.spent[run.columns["step"] == 0].max(initial=0)
    counts = {"f1%": max(run.cost_to_reach("regret", 0.01 * size) - design_cost, 0)}
    if BOX in run.columns:
        counts["x1%"] = max(run.cost_to_reach(BOX, 0.01) - design_cost, 0)
    return counts


def _optimum_of(run: Trace) -> float:
    """Return the optimum, which a run does not keep: it lies one regret beyond the best value."""
    best = run.columns["best"]
    regret = run.columns["regret"]
    first_feasible = np.isfinite(regret).argmax()
    direction = 1 if best[-1] > best[first_feasible] else -1
    return float(best[-1]) + float(regret[-1]) * direction
