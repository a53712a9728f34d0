"""How far a model can be trusted, judged by predicting each sample from the others."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.core import CPU, Prediction, warn
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.gradient_check import disagreement
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.model import Model
from gpsample.engine.models.subsets import CHECKED, rows_to_check
from gpsample.engine.models.units import InUnits, as_model
from gpsample.engine.models.warps import Z95
from gpsample.space.space import Space
from gpsample.study.analysis.curve_rows import CurveRows

_FEWEST_DESIGNS = 3  # with fewer, no two are left to show how designs differ
_LEAST_Q2 = 0.5  # of a model that can be relied on

# Intervals are too narrow if their coverage is both low, and too low to be chance.
_FEWEST_FOR_COVERAGE = 10  # designs
_LOW_COVERAGE = 0.85
_CHANCE = 2.5  # binomial standard errors below 95%

# A logarithm is advised for results so skewed, if it leaves less than this share of the skewness.
_FEWEST_FOR_SKEWNESS = 8
_SKEWED = 1.5
_SKEWNESS_LEFT = 0.7

# As shares of the results' std: the noise that matters, and an error in which some could hide.
_NOTABLE_NOISE = 0.01
_NOTABLE_ERROR = 0.1
_FEW_PER_INPUT = 4  # results, among which noise can go unseen


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Leave-one-out results [n] of one output; under a moving window, of 2,000 samples at most.

    Unless it `can_judge`, the measures `rmse`, `q2` and `coverage` are NaN.

    Attributes:
        y: The results.
        predicted: What the other samples predict for each.
        std: Of a new measurement, so with the noise.
        inputs: Their number; 0 with gradients or cheaper levels, where few results may be enough.
        standardised: Each error over its std, as the model has them, so after any warp. These
            should look like a standard normal sample.
        designs, axes: If the rows are points of curves, which were left out whole: how many curves
            there are, and the inputs that they run along.
        replicated: Whether repeats or the user vouch for `noise_std`. If not, it may be misfit.
    """

    y: Tensor
    predicted: Tensor
    std: Tensor
    noise_std: float
    inputs: int
    standardised: Tensor
    designs: int = 0
    axes: tuple[str, ...] = ()
    replicated: bool = True

    @classmethod
    def of(
        cls, model: Model | InUnits, y: Tensor, inputs: int, curves: CurveRows | None = None
    ) -> "Diagnosis":
        """Return the diagnosis of a `model` of the results `y` [n], where NaN is a failed run.

        With a fidelity they are the last level's, each without the cheaper runs at its point.
        """
        model = as_model(model)
        rows = rows_to_check(y.isfinite(), CHECKED if model.window else len(y))
        if curves is not None:
            designs = len(curves.groups[y.isfinite().to(CPU)].unique())
            by_curve = None
            if designs > 1:
                by_curve = model.latent.loo_by_group(curves.groups.to(y.device), rows)
            if by_curve is not None or designs < _FEWEST_DESIGNS:
                diagnosis = cls._of_rows(model, y, rows, inputs=inputs, left_out=by_curve)
                return replace(diagnosis, designs=designs, axes=tuple(curves.axes))
        return cls._of_rows(model, y, rows, inputs=inputs)

    @classmethod
    def _of_rows(
        cls,
        model: Model,
        y: Tensor,
        rows: Tensor,
        *,
        inputs: int,
        left_out: Prediction | None = None,
    ) -> "Diagnosis":
        """The diagnosis at some `rows`, whose latent predictions are by default leave-one-out."""
        mean, std = left_out or model.latent.loo(strict=False, rows=rows)
        rows = rows.to(std.device)
        is_last_level = model.target_results.isfinite() | (model.tasks == 1)
        y = y.to(mean).where(is_last_level, torch.nan)[rows]
        std = std.hypot(model.latent.noise_of_results()[rows])

        warp = model.warp
        if warp is None:
            standardised = (y - mean) / std
        else:
            standardised = (warp(y) - mean) / std
            mean, std = warp.back(Prediction(mean, std))

        known = (y + mean).isfinite()
        y, mean, std, standardised = torch.stack([y, mean, std, standardised])[:, known].to(CPU)
        return cls(
            y=y,
            predicted=mean,
            std=std,
            noise_std=model.noise_std.item(),
            inputs=0 if model.has_side_data else inputs,
            standardised=standardised,
            replicated=model.replicated,
        )

    @property
    def can_judge(self) -> bool:
        """Whether there are three designs or more, however many rows each of them has."""
        return self._design_count >= _FEWEST_DESIGNS

    @property
    def rmse(self) -> float:
        """The root of the mean squared error."""
        if not self.can_judge:
            return math.nan
        return (self.predicted - self.y).square().mean().sqrt().item()

    @property
    def q2(self) -> float:
        """The share of the outputs' variance that is predicted; 0 is no better than their mean.

        The repeats of a design are left out together, so share one prediction and count as one.
        """
        if not self.can_judge:
            return math.nan
        _, design, repeats = self.predicted.unique(return_inverse=True, return_counts=True)
        weights = 1 / (len(repeats) * repeats[design]).to(self.y)
        variance = weights @ (self.y - weights @ self.y).square()
        squared_error = weights @ (self.predicted - self.y).square()
        return (1 - squared_error / variance).nan_to_num(0, 0, 0).item()

    @property
    def coverage(self) -> float:
        """The share of the samples within their 95% interval."""
        if not self.can_judge:
            return math.nan
        return (self.standardised.abs() <= Z95).double().mean().item()

    @property
    def skewed(self) -> bool:
        """Whether the outputs are positive with a long upper tail, which a logarithm would mend."""
        if len(self.y) < _FEWEST_FOR_SKEWNESS or self.y.min() <= 0:
            return False
        skewness = _skewness(self.y)
        return skewness > _SKEWED and abs(_skewness(self.y.log())) < _SKEWNESS_LEFT * skewness

    @property
    def may_be_misfit(self) -> bool:
        """Whether `noise_std` is large enough to matter, and nothing vouches for it."""
        if self.replicated or len(self.y) <= 1:
            return False
        return self.noise_std > _NOTABLE_NOISE * self.y.std().item()

    @property
    def may_be_noisy(self) -> bool:
        """Whether no noise was found, but in results so few that some could hide in the errors."""
        has_few_results = 1 < len(self.y) <= _FEW_PER_INPUT * self.inputs
        if self.replicated or self.may_be_misfit or not has_few_results:
            return False
        return self.rmse > _NOTABLE_ERROR * self.y.std().item()

    @property
    def method(self) -> str:
        """In words, how the rows were left out; empty if that was one by one."""
        if not self.designs:
            return ""
        return (
            f"The rows are {self.designs} curves along {' and '.join(self.axes)}, and rows that "
            "share a design are left out together; --by-row or by_row=True leaves out single rows."
        )

    def doubts(self, of_intervals: bool = True) -> list[str]:
        """Return the reasons not to trust the model, in plain words; empty if there is none.

        Args:
            of_intervals: Whether intervals that are too narrow count as a reason.
        """
        if not self.can_judge:
            return [f"{self._too_few}; run more"]
        reasons = self._doubts_of_size()
        if len(self.y) > 1 and self.y.min() == self.y.max():
            return [*reasons, "every result is the same, so there is nothing to learn from"]
        if self.q2 < _LEAST_Q2:
            reasons.append(
                f"it predicts only {max(self.q2, 0):.0%} of the variation of results that it has "
                "not seen; the runs are too few or too noisy, or an input that matters is missing"
            )
        if of_intervals and self._is_overconfident:
            reasons.append(
                f"it is too sure of itself, as its 95% intervals hold only {self.coverage:.0%} of "
                "the results"
            )
        return reasons

    def __str__(self) -> str:
        if not self.can_judge:
            return self._too_few
        words = (
            f"leave-one-out RMSE {self.rmse:.3g}, Q² {self.q2:.3f}; the 95% intervals hold "
            f"{self.coverage:.0%} of the results; the noise has a std of {self.noise_std:.3g}"
        )
        if self.may_be_misfit:
            words += ", though without repeats that cannot be told from misfit"
        if self.may_be_noisy:
            words += f", though without repeats up to {self.rmse:.2g} cannot be ruled out"
        return words

    @property
    def _design_count(self) -> int:
        return self.designs or len(self.y)

    @property
    def _too_few(self) -> str:
        count = self._design_count
        designs = "1 design is" if count == 1 else f"{count} designs are"
        return f"{designs} too few to judge a model by"

    @property
    def _is_overconfident(self) -> bool:
        count = self._design_count
        if count < _FEWEST_FOR_COVERAGE:
            return False
        standard_error = (0.95 * 0.05 / count) ** 0.5
        return self.coverage < min(_LOW_COVERAGE, 0.95 - _CHANCE * standard_error)

    def _doubts_of_size(self) -> list[str]:
        """A reason, if there are fewer than 2d + 3 designs or results for d inputs."""
        design_inputs = self.inputs - len(self.axes)
        if 0 < self.designs < 2 * design_inputs + 3:
            return [f"{self.designs} designs are too few for {design_inputs} inputs; run more"]
        if len(self.y) < 2 * self.inputs + 3:
            return [f"{len(self.y)} results are too few for {self.inputs} inputs; run more"]
        return []


def warn_of_importance(diagnosis: Diagnosis, output: str) -> None:
    """Warn that the Sobol indices of a model that predicts badly are not those of the simulator."""
    for reason in diagnosis.doubts(of_intervals=False):
        warn(f"Do not rely on the model of {output}, nor on its inputs' importance: {reason}.")


def disagreement_in(data: Dataset, space: Space) -> str:
    """Return how one output's gradients disagree with its values; empty if they seem not to."""
    if data.gradients is None:
        return ""
    return disagreement(
        Kriging(warp="auto").fit,
        x=data.x[0],
        y=data.outputs[0, 0],
        gradients=data.gradients[0, 0],
        names=[space.names[column] for column in space.axes],
        output=data.names[0],
    )


def _skewness(values: Tensor) -> float:
    centred = values - values.mean()
    return torch.nan_to_num(centred.pow(3).mean() / centred.square().mean() ** 1.5).item()
