"""The parameters that match the measurements, and how surely they are known."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpsample.core import CPU, computing, options
from gpsample.engine.data.quantities import whole_of
from gpsample.engine.search.scene import Scene
from gpsample.goals.calibration.best_fit import BestFit
from gpsample.goals.calibration.goodness_of_fit import GoodnessOfFit
from gpsample.goals.calibration.least_squares import LeastSquares
from gpsample.goals.calibration.posterior import ParameterPosterior
from gpsample_kernels import Stream

if TYPE_CHECKING:
    import pandas as pd

MISMATCH = "No parameters that were tried can match the data"
_BAND_DRAWS = 256  # from which the band of the simulated values is taken


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The posterior of the parameters, with the surrogate's own error counted as more noise.

    Noise that is correlated, or a simulator that is somewhat wrong, widens it around the fit.

    The prior is even within the bounds and the constraints, on each input's own scale. All is in
    the user's units, on the CPU, with the inputs in the order of `names`.

    Example:
        >>> fit = study.calibration()
        >>> low, high = fit.interval(0.9)
        >>> print(fit.x, fit.matches, fit.undetermined)
    """

    runs: LeastSquares

    @classmethod
    def of(cls, scene: Scene) -> "Calibration":
        """Return the calibration of a scene of one seed, whose goal is a `Match`."""
        with computing():
            calibration = cls(LeastSquares.of(scene))
            calibration._compute()
        return calibration

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.runs.rules.space.names

    @property
    def x(self) -> Tensor:
        """The best fit [d]: the model's where that is sure to beat every run, else the best run."""
        return self._in_units(self.unit_x)[0]

    @property
    def unit_x(self) -> Tensor:
        """The best fit [1, 1, d] in the unit cube, on the study's device."""
        return self._fit.x

    @property
    def std(self) -> Tensor:
        """Each parameter's standard deviation [d]."""
        return self._draws.std(0)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the ends [d] between which each parameter lies with probability `level`.

        The tails are equal, unless that would leave out the best fit, as when that is on a bound.
        """
        tail = _tail(level)
        x = self.x
        levels = x.new_tensor([tail, 1 - tail, 2 * tail, 1 - 2 * tail])
        low, high, one_sided_low, one_sided_high = self._draws.quantile(levels, 0)
        return (
            one_sided_low.where(x > high, low.minimum(x)),
            one_sided_high.where(x < low, high.maximum(x)),
        )

    @property
    def correlation(self) -> Tensor:
        """The correlations [d, d] of the parameters. One that is fixed has none with any other."""
        centred = self._draws - self._draws[:1]  # which makes a fixed one exactly 0
        return centred.T.corrcoef().view(len(self.names), -1).nan_to_num(0).fill_diagonal_(1)

    def draws(self, count: int = 1000, seed: int = 0) -> Tensor:
        """Return sets of parameters [count, d] from the posterior. Beyond 4,096 they repeat."""
        seed = options.whole(seed, "seed", 0, 2**63 - 1)
        count = options.whole(count, "count")
        stream = Stream.from_seeds(torch.tensor(seed, device=CPU))
        order = stream.uniform(len(self._draws)).argsort()
        return self._draws[order[torch.arange(count, device=CPU) % len(order)]]

    @property
    def chi2(self) -> float:
        """Σ(residual / noise)² at the best fit. Where the noise is fitted it is `dof` by design."""
        return self._residuals.square().sum().item()

    @property
    def dof(self) -> int:
        """The degrees of freedom: the measured values, less the parameters."""
        return self.runs.dof

    @property
    def matches(self) -> bool:
        """Whether noise, which may be correlated, explains the best fit's residuals."""
        return not (self._is_chi2_too_large or self._posterior.errors.shaped)

    @property
    def noise_correlation(self) -> dict[str, float]:
        """By output, the correlation between neighbours, where the intervals allow for one."""
        return {
            name: errors.correlation
            for name, errors in self._posterior.errors.outputs.items()
            if errors.correlation and not errors.discrepancy
        }

    @property
    def discrepant(self) -> list[str]:
        """The outputs for which the intervals allow that the simulator is somewhat wrong."""
        outputs = self._posterior.errors.outputs
        return [name for name, errors in outputs.items() if errors.discrepancy]

    @property
    def jumps(self) -> list[str]:
        """The outputs that jump. The fit and its intervals keep to one side of the border."""
        branch = self._goodness.basin.branch
        if branch is None:
            return []
        by_output = self._by_output(branch.jumping)
        names = [whole_of(name) for name, jumping in by_output.items() if jumping.any()]
        return list(dict.fromkeys(names))

    @property
    def noise(self) -> dict[str, float]:
        """By output, the measurements' std as given or as fitted; its RMS, if it varies."""
        stds = self._fitted_noise[0, 0].to(CPU) * torch.from_numpy(self.runs.misfit.scale)
        by_output = self._by_output(stds)
        return {name: std.square().mean().sqrt().item() for name, std in by_output.items()}

    @property
    def residuals(self) -> list[Tensor]:
        """For each measurement, (simulated − measured) / noise [q] at the best fit."""
        return self._by_measurement(self._residuals[0, 0])

    @property
    def simulated(self) -> list[Tensor]:
        """For each measurement, the values [q] that the best fit is predicted to give."""
        return self._by_measurement(self._simulated(self._fit.residuals)[0])

    def simulated_band(self, level: float = 0.95) -> list[Tensor]:
        """Return for each measurement the ends [2, q] of those values over the posterior."""
        tail = _tail(level)
        model = self._posterior.basins[0].model
        with computing():
            components, _ = model.moments(self._posterior.draws_by_basin[0][:, :_BAND_DRAWS])
            values = self._simulated(components @ model.vectors)
        return self._by_measurement(values.quantile(values.new_tensor([tail, 1 - tail]), 0))

    @cached_property
    def undetermined(self) -> list[str]:
        """The parameters that the data leave open, alone or in a combination with others.

        Their intervals come from the bounds. The test is that the std by the data alone, from the
        residuals' slopes at the best fit, is over a quarter of the range.
        """
        pairs = zip(self.runs.rules.space.axes, self._posterior.is_undetermined, strict=True)
        return [self.names[column] for column, is_open in pairs if is_open]

    @property
    def alternatives(self) -> Tensor:
        """Other fits [k, d], in basins of their own, that match about as well."""
        fits = [self._in_units(x) for x in self._posterior.alternatives]
        return torch.cat(fits) if fits else self.x.new_empty(0, len(self.names))

    @cached_property
    def doubts(self) -> list[str]:
        """In words, whatever makes the fit or its intervals less than they seem."""
        sentences = []
        if self._goodness.improving.item() and not self._posterior.is_settled:
            sentences.append(
                "The fit is still improving, so its intervals mean little yet; run more."
            )
        elif not self.matches:
            sentences.append(f"{MISMATCH}: {self._cause_of_mismatch} {self._effect_of_mismatch}")
        elif not self._posterior.is_settled:
            sentences.append(
                "The surrogate is still too rough for the intervals to be right; run more."
            )
        if self.dof < 1 and self.runs.misfit.levels.size:
            sentences.append(
                "The measured values are no more than the parameters, so their noise cannot be "
                "fitted, and the intervals take them for exact; give noise=."
            )
        return sentences

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Return a row per parameter: its fit, std and interval, and whether it is determined."""
        import pandas as pd  # slow to import

        low, high = self.interval(level)
        return pd.DataFrame(
            {
                "parameter": self.names,
                "fit": self.x.numpy(),
                "std": self.std.numpy(),
                "low": low.numpy(),
                "high": high.numpy(),
                "determined": [name not in self.undetermined for name in self.names],
            }
        )

    def __repr__(self) -> str:
        rows = zip(self.names, self.x.tolist(), self.std.tolist(), strict=True)
        fits = ", ".join(f"{name} = {x:.6g} ± {std:.2g}" for name, x, std in rows)
        return f"Calibration({fits})"

    def _compute(self) -> None:
        """Fill the costly caches now, while the caller has torch set up for computing."""
        _ = self._posterior.draws, self._residuals, self.undetermined, self.doubts, self.matches

    @property
    def _cause_of_mismatch(self) -> str:
        if self._is_chi2_too_large:
            return (
                f"χ² is {self.chi2:.4g}, where the noise would give about {max(self.dof, 1)}. The "
                "noise is understated, the simulator or a bound is wrong, or a better basin is "
                "still to be found."
            )
        return (
            "the residuals follow a shape, which noise would not. The simulator or a bound is "
            "wrong, or a better basin is still to be found."
        )

    @property
    def _effect_of_mismatch(self) -> str:
        if self.discrepant:
            return "The intervals are widened to allow for a simulator that is somewhat wrong."
        if self._posterior.errors.shaped:
            return "The intervals take the simulator to be right, and may be too narrow."
        if self.noise_correlation:
            return "The intervals are widened to suit the residuals."
        widening = self._posterior.noise_variance.sqrt().item()
        return f"The intervals are widened {widening:.2g} times."

    @cached_property
    def _goodness(self) -> GoodnessOfFit:
        return GoodnessOfFit.of(self.runs)

    @cached_property
    def _posterior(self) -> ParameterPosterior:
        return ParameterPosterior(self._goodness)

    @cached_property
    def _fit(self) -> BestFit:
        return BestFit.of(self._goodness.basin)

    @cached_property
    def _draws(self) -> Tensor:
        return self._in_units(self._posterior.draws)

    @cached_property
    def _residuals(self) -> Tensor:
        """The misfit's residuals [1, 1, N] at the best fit, in stds of the noise."""
        return self._scaled_residuals / self._fitted_noise

    @cached_property
    def _scaled_residuals(self) -> Tensor:
        """The same in units of the misfit's `scale`."""
        return self.runs.misfit.residuals(self._simulated(self._fit.residuals))[None]

    @cached_property
    def _fitted_noise(self) -> Tensor:
        """The std [1, 1, N] of those by the best fit, which may be far better than any run."""
        return self.runs.misfit.noise(self._scaled_residuals, len(self.runs.rules.given.free))

    @cached_property
    def _is_chi2_too_large(self) -> bool:
        """Whether χ² is too large for noise of the stated size and the fitted correlation."""
        return bool(self._goodness.too_large_for(self._posterior.errors.independent_share))

    def _in_units(self, unit: Tensor) -> Tensor:
        """The points `unit` [1, m, d] of the cube, as [m, d] in the user's units on the CPU."""
        return self.runs.rules.from_unit(unit[0]).to(CPU)

    def _by_measurement(self, values: Tensor) -> list[Tensor]:
        """The `values` [..., N] on the CPU, split into those of each measurement."""
        sizes = [len(measurement.values) for measurement in self.runs.misfit.measurements]
        return list(values.to(CPU).split(sizes, -1))

    def _by_output(self, values: Tensor) -> dict[str, Tensor]:
        """The same, with the repeated measurements of an output joined."""
        parts: dict[str, list[Tensor]] = {}
        measurements = self.runs.misfit.measurements
        for measurement, part in zip(measurements, self._by_measurement(values), strict=True):
            parts.setdefault(measurement.output, []).append(part)
        return {name: torch.cat(repeats, -1) for name, repeats in parts.items()}

    def _simulated(self, residuals: Tensor) -> Tensor:
        """The simulated values [m, N] that have these modelled `residuals` [1, m, N]."""
        return self.runs.scale.simulated(residuals * self.runs.noise)[0]


def _tail(level: float) -> float:
    """The probability on each side of a central interval of this `level`."""
    return (1 - options.probability(level, "level")) / 2
