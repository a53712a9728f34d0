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
from gpsample.study.analysis.curves import Curves

_FEWEST_DESIGNS = 3  # with fewer, no two are left to show how designs differ


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Leave-one-out results [n] of one output; under a moving window, of 2,000 samples at most.

    Unless it `can_judge`, the measures `rmse`, `q2` and `coverage` are NaN.

    Attributes:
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
        cls, model: Model | InUnits, y: Tensor, inputs: int, curves: Curves | None = None
    ) -> "Diagnosis":
        """The diagnosis of a `model` of the outputs `y` [n], in which NaN marks a failed run.

        With a fidelity they are the last level's, each without the cheaper runs at its point.
        """
        model = as_model(model)
        rows, warp = rows_to_check(y.isfinite(), CHECKED if model.window else len(y)), model.warp
        designs = len(curves.groups[y.isfinite().to(CPU)].unique()) if curves else 0
        whole = None
        if curves and designs > 1:
            whole = model.latent.loo_by_group(curves.groups.to(y.device), rows)
        mean, std = whole or model.latent.loo(strict=False, rows=rows)
        rows, noise = rows.to(std.device), model.latent.noise_of_results()
        y = y.to(mean).where(model.target_results.isfinite() | (model.tasks == 1), torch.nan)[rows]
        std = std.hypot(noise[rows])
        z = ((y if warp is None else warp(y)) - mean) / std
        mean, std = (mean, std) if warp is None else warp.back(Prediction(mean, std))
        y, mean, std, z = torch.stack([y, mean, std, z])[:, (y + mean).isfinite()].to(CPU)
        found = cls(y, mean, std, model.noise_std.item(), inputs * (not model.has_side_data), z)
        if curves and (whole or designs < _FEWEST_DESIGNS):
            found = replace(found, designs=designs, axes=(*curves.axes,))
        return replace(found, replicated=model.replicated)

    @property
    def can_judge(self) -> bool:
        """Whether there are three designs or more, however many rows each of them has."""
        return (self.designs or len(self.y)) >= _FEWEST_DESIGNS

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
        missed = weights @ (self.predicted - self.y).square()
        return (1 - missed / variance).nan_to_num(0, 0, 0).item()

    @property
    def coverage(self) -> float:
        """The share of the samples within their 95% interval."""
        if not self.can_judge:
            return math.nan
        return (self.standardised.abs() <= Z95).double().mean().item()

    @property
    def skewed(self) -> bool:
        """Whether the outputs are positive with a long upper tail, which a logarithm would mend."""
        if len(self.y) < 8 or self.y.min() <= 0:
            return False
        plain, logged = (_skewness(values) for values in (self.y, self.y.log()))
        return plain > 1.5 and abs(logged) < 0.7 * plain

    @property
    def may_be_misfit(self) -> bool:
        """Whether `noise_std` is large enough to matter, and nothing vouches for it."""
        return (
            not self.replicated and len(self.y) > 1 and self.noise_std > 0.01 * self.y.std().item()
        )

    @property
    def may_be_noisy(self) -> bool:
        """Whether no noise was found, but in results so few that some could hide in the errors."""
        if self.replicated or self.may_be_misfit or not 1 < len(self.y) <= 4 * self.inputs:
            return False
        return self.rmse > 0.1 * self.y.std().item()

    @property
    def method(self) -> str:
        """How the rows were left out, if not one by one."""
        if not self.designs:
            return ""
        return (
            f"The rows are {self.designs} curves along {' and '.join(self.axes)}, and rows that "
            "share a design are left out together; --by-row or by_row=True leaves out single rows."
        )

    def doubts(self, of_intervals: bool = True) -> list[str]:
        """Why the model should not be trusted, in plain words; empty if nothing speaks for that."""
        if not self.can_judge:
            return [f"{self._too_few}; run more"]
        n, found, others = len(self.y), [], self.inputs - len(self.axes)
        if 0 < self.designs < 2 * others + 3:
            found.append(f"{self.designs} designs are too few for {others} inputs; run more")
        elif n < 2 * self.inputs + 3:
            found.append(f"{n} results are too few for {self.inputs} inputs; run more")
        if n > 1 and self.y.min() == self.y.max():
            return [*found, "every result is the same, so there is nothing to learn from"]
        if self.q2 < 0.5:
            found.append(
                f"it predicts only {max(self.q2, 0):.0%} of the variation of results that it has "
                "not seen; the runs are too few or too noisy, or an input that matters is missing"
            )
        n = (self.designs or n) * of_intervals
        if n >= 10 and self.coverage < min(0.85, 0.95 - 2.5 * (0.95 * 0.05 / n) ** 0.5):
            found.append(
                f"it is too sure of itself, as its 95% intervals hold only {self.coverage:.0%} of "
                "the results"
            )
        return found

    @property
    def _too_few(self) -> str:
        count = self.designs or len(self.y)
        designs = "1 design is" if count == 1 else f"{count} designs are"
        return f"{designs} too few to judge a model by"

    def __str__(self) -> str:
        if not self.can_judge:
            return self._too_few
        return (
            f"leave-one-out RMSE {self.rmse:.3g}, Q² {self.q2:.3f}; the 95% intervals hold "
            f"{self.coverage:.0%} of the results; the noise has a std of {self.noise_std:.3g}"
            + ", though without repeats that cannot be told from misfit" * self.may_be_misfit
            + f", though without repeats up to {self.rmse:.2g} cannot be ruled out"
            * self.may_be_noisy
        )


def warn_of_importance(found: Diagnosis, output: str) -> None:
    """Warn that the Sobol indices of a model that predicts badly are not those of the simulator."""
    for why in found.doubts(of_intervals=False):
        warn(f"Do not rely on the model of {output}, nor on its inputs' importance: {why}.")


def disagreement_in(data: Dataset, space: Space) -> str:
    """In words, how one output's gradients disagree with its values; empty if they seem not to."""
    if data.gradients is None:
        return ""
    inputs, fit = [space.names[column] for column in space.axes], Kriging(warp="auto").fit
    runs = data.x[0], data.outputs[0, 0], data.gradients[0, 0]
    return disagreement(fit, *runs, inputs, *data.names)


def _skewness(values: Tensor) -> float:
    centred = values - values.mean()
    return torch.nan_to_num(centred.pow(3).mean() / centred.square().mean() ** 1.5).item()
