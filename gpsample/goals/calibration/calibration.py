"""The parameters that match the measurements, and how surely they are known."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from scipy import special
from torch import Tensor

from gpsample.core import CPU, computing, options
from gpsample.engine.data.quantities import whole_of
from gpsample.engine.search.scene import Scene
from gpsample.goals.calibration import parameter_draws
from gpsample.goals.calibration.best_fit import BestFit
from gpsample.goals.calibration.fit_errors import FitErrors
from gpsample.goals.calibration.least_squares import UNDETERMINED, Basin, LeastSquares
from gpsample.space.space import Space
from gpsample_kernels import Stream

if TYPE_CHECKING:
    import pandas as pd

MISMATCH = "No parameters that were tried can match the data"
_RIVAL = 12.0  # of χ²: a basin that is worse by more has no weight to speak of
_ROUGH = 0.3  # of the noise's variance: a squared error of the model that widens intervals
_BLURRED = 0.25  # the share of the posterior whose side of a jump is open, for more runs to be due
_SHIFT = 0.2  # of a parameter's std: how far the model's error may move a ridge, to no effect


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The posterior of the parameters, with the surrogate's own error counted as more noise.

    Noise that is correlated, or a simulator that is somewhat wrong, widens it around the fit.

    The prior is even within the bounds and the constraints, on each input's own scale. All is in
    the user's units, on the CPU, with the inputs in the order of `names`.
    """

    runs: LeastSquares

    @classmethod
    def of(cls, scene: Scene) -> "Calibration":
        """From a scene of one seed, whose goal is a `Match`."""
        with computing():
            found = cls(LeastSquares.of(scene))
            _ = found._unit, found._residuals, found.undetermined, found.doubts, found.matches
        return found

    @property
    def names(self) -> list[str]:
        """The parameters."""
        return self._space.names

    @property
    def x(self) -> Tensor:
        """The best fit [d]: the model's where that is sure to beat every run, else the best run."""
        return self._own(self.unit_x)[0]

    @property
    def unit_x(self) -> Tensor:
        """The best fit [1, 1, d] in the unit cube, on the study's device."""
        return self._fit.x

    @property
    def std(self) -> Tensor:
        """Each parameter's standard deviation [d]."""
        return self._draws.std(0)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [d] between which each parameter lies with probability `level`.

        The tails are equal, unless that would leave out the best fit, as when that is on a bound.
        """
        tail, draws, x = (1 - options.probability(level, "level")) / 2, self._draws, self.x
        low, high, lower, higher = draws.quantile(
            x.new_tensor([tail, 1 - tail, 2 * tail, 1 - 2 * tail]), 0
        )
        below, above = x < low, x > high
        return lower.where(above, low.minimum(x)), higher.where(below, high.maximum(x))

    @property
    def correlation(self) -> Tensor:
        """Between the parameters [d, d]. One that is fixed has none with any other."""
        centred = self._draws - self._draws[:1]  # which makes a fixed one exactly 0
        return centred.T.corrcoef().view(len(self.names), -1).nan_to_num(0).fill_diagonal_(1)

    def draws(self, count: int = 1000, seed: int = 0) -> Tensor:
        """`count` sets of parameters [count, d] from the posterior. Beyond 4,096 they repeat."""
        stream = Stream.from_seeds(
            torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=CPU)
        )
        order = stream.uniform(len(self._draws)).argsort()
        return self._draws[
            order[torch.arange(options.whole(count, "count"), device=CPU) % len(order)]
        ]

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
        return not (self._too_large or self._errors.shaped)

    @property
    def noise_correlation(self) -> dict[str, float]:
        """By output, the correlation between neighbours, where the intervals allow for one."""
        return {
            name: errors.correlation
            for name, errors in self._errors.outputs.items()
            if errors.correlation and not errors.discrepancy
        }

    @property
    def discrepant(self) -> list[str]:
        """The outputs for which the intervals allow that the simulator is somewhat wrong."""
        return [name for name, errors in self._errors.outputs.items() if errors.discrepancy]

    @property
    def jumps(self) -> list[str]:
        """The outputs that jump. The fit and its intervals keep to one side of the border."""
        if (branch := self.runs.best.branch) is None:
            return []
        pairs = zip(
            self.runs.misfit.measurements, self._by_measurement(branch.jumping), strict=True
        )
        return [*dict.fromkeys(whole_of(each.output) for each, jumping in pairs if jumping.any())]

    @property
    def noise(self) -> dict[str, float]:
        """By output, the measurements' std as given or as fitted; its RMS, if it varies."""
        stds = self._by_measurement(self._noise)
        names = [own.output for own in self.runs.misfit.measurements]
        each = {k: [s for n, s in zip(names, stds, strict=True) if n == k] for k in names}
        return {name: torch.cat(own).square().mean().sqrt().item() for name, own in each.items()}

    @property
    def residuals(self) -> list[Tensor]:
        """For each measurement, (simulated − measured) / noise [q] at the best fit."""
        return self._by_measurement(self._residuals[0, 0])

    @property
    def simulated(self) -> list[Tensor]:
        """For each measurement, the values [q] that the best fit is predicted to give."""
        return self._by_measurement(self._values(self._fit.residuals)[0])

    def simulated_band(self, level: float = 0.95) -> list[Tensor]:
        """For each measurement, the ends [2, q] of those values over the posterior."""
        tail, model = (1 - options.probability(level, "level")) / 2, self._basins[0].model
        with computing():
            values = self._values(model.moments(self._clouds[0][:, :256])[0] @ model.vectors)
        return self._by_measurement(values.quantile(values.new_tensor([tail, 1 - tail]), 0))

    @cached_property
    def undetermined(self) -> list[str]:
        """The parameters that the data leave open, alone or in a combination with others.

        Their intervals come from the bounds. The test is that the std by the data alone, from the
        residuals' slopes at the best fit, is over a quarter of the range.
        """
        values, axes = self._basins[0].precision(self._variance, prior=0.1)
        if self.runs.tangent is not None:
            axes = self.runs.tangent @ axes
        open_ = (axes.square() / values).sum(-1)[0] > UNDETERMINED**2
        return [
            self.names[column] for column, own in zip(self._space.axes, open_, strict=True) if own
        ]

    @property
    def alternatives(self) -> Tensor:
        """Other fits [k, d], in basins of their own, that match about as well."""
        (first, *others), (_, *clouds) = self._basins, self._clouds
        values, axes = first.precision(self._variance)
        found = [self.x[None][:0]]
        for basin, cloud, weight in zip(others, clouds, self._weights[1:], strict=True):
            distances = (((cloud - first.x) @ axes).square() * values).sum(-1)
            found += [self._own(basin.x)] * bool(
                weight > 0.02 and distances.min() > 4 * len(axes[0]) + 25
            )
        return torch.cat(found)

    @cached_property
    def doubts(self) -> list[str]:
        """In words, whatever makes the fit or its intervals less than they seem."""
        runs, found = self.runs, list[str]()
        if runs.descends.item() and not self._is_settled:
            found.append("The fit is still improving, so its intervals mean little yet; run more.")
        elif not self.matches:
            found.append(self._mismatch)
        elif not self._is_settled:
            found.append(
                "The surrogate is still too rough for the intervals to be right; run more."
            )
        if self.dof < 1 and runs.misfit.levels.size:
            found.append(
                "The measured values are no more than the parameters, so their noise cannot be "
                "fitted, and the intervals take them for exact; give noise=."
            )
        return found

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row per parameter: its best fit, std and interval, and whether it is determined."""
        import pandas as pd  # slow to import

        figures = zip(
            ("fit", "std", "low", "high"), (self.x, self.std, *self.interval(level)), strict=True
        )
        table = pd.DataFrame({"parameter": self.names} | {k: v.numpy() for k, v in figures})
        return table.assign(determined=~table.parameter.isin(self.undetermined))

    def __repr__(self) -> str:
        each = zip(self.names, self.x.tolist(), self.std.tolist(), strict=True)
        return f"Calibration({', '.join(f'{k} = {x:.6g} ± {s:.2g}' for k, x, s in each)})"

    @property
    def _space(self) -> Space:
        return self.runs.rules.space

    @property
    def _mismatch(self) -> str:
        """Why the best fit does not match, and what the intervals make of that."""
        if self._too_large:
            cause = (
                f"χ² is {self.chi2:.4g}, where the noise would give about {max(self.dof, 1)}. The "
                "noise is understated, the simulator or a bound is wrong, or a better basin is "
                "still to be found."
            )
        else:
            cause = (
                "the residuals follow a shape, which noise would not. The simulator or a bound is "
                "wrong, or a better basin is still to be found."
            )
        if self.discrepant:
            effect = "The intervals are widened to allow for a simulator that is somewhat wrong."
        elif self._errors.shaped:
            effect = "The intervals take the simulator to be right, and may be too narrow."
        elif self.noise_correlation:
            effect = "The intervals are widened to suit the residuals."
        else:
            effect = f"The intervals are widened {self._variance.sqrt().item():.2g} times."
        return f"{MISMATCH}: {cause} {effect}"

    @cached_property
    def _fit(self) -> BestFit:
        return BestFit.of(self.runs)

    @cached_property
    def _residuals(self) -> Tensor:
        """[1, 1, N], the misfit's own at the best fit, in stds of the noise."""
        return self._misfit_residuals / self._fitted_noise

    @cached_property
    def _misfit_residuals(self) -> Tensor:
        """[1, 1, N], in units of the misfit's `scale`."""
        return self.runs.misfit.residuals(self._values(self._fit.residuals))[None]

    @cached_property
    def _fitted_noise(self) -> Tensor:
        """[1, 1, N], the std of those by the best fit, which may be far better than any run."""
        return self.runs.misfit.noise(self._misfit_residuals, len(self.runs.rules.given.free))

    @cached_property
    def _errors(self) -> FitErrors:
        return FitErrors(self.runs.best, self._variance.item())

    @cached_property
    def _too_large(self) -> bool:
        """Whether χ² is too large for noise of the stated size and the fitted correlation."""
        return bool(self.runs.too_large_for(self._errors.independent_share))

    @cached_property
    def _variance(self) -> Tensor:
        """[1, 1], of independent noise. A fitted one is raised to give Student's interval."""
        runs = self.runs
        if runs.misfit.all_fitted and self.dof > 0:
            student = (special.stdtrit(self.dof, 0.975) / special.ndtri(0.975)) ** 2
            return float(student) * (runs.best.chi2 / self.dof).clamp_min(1e-6)
        return runs.inflation.where(runs.too_large_for(1), 1)

    @property
    def _noise(self) -> Tensor:
        """The std [N] of each measured value."""
        return self._fitted_noise[0, 0].to(CPU) * torch.from_numpy(self.runs.misfit.scale)

    @cached_property
    def _basins(self) -> list[Basin]:
        """The best run's, and any others in which runs have come as near."""
        found, (rows, exist) = [self.runs.best], self.runs.heads(3)
        margin = _RIVAL * self._variance * self._errors.widening
        for row in rows[exist]:
            told = self.runs.residuals[0, row].square().sum()
            if told < found[0].chi2 + 10 * margin:
                basin = self.runs.basin(row.view(1, 1))
                rivals = basin.chi2 < found[0].chi2 + margin
                found += [basin] * bool(rivals and all(own.is_apart(basin) for own in found))
        return [self._errors.weighted(basin) for basin in found]

    @cached_property
    def _weights(self) -> Tensor:
        """Each basin's share of the posterior, by Laplace's approximation."""
        noise = self._variance
        each = [b.deviance(b.x, noise) + b.precision(noise)[0].log().sum(-1) for b in self._basins]
        return (-torch.cat(each)[:, 0] / 2).softmax(0)

    @cached_property
    def _clouds(self) -> list[Tensor]:
        """Each basin's draws [1, m, d] in the cube."""
        stream = self.runs.scene.lasting.fork("calibration")
        return [parameter_draws.draw(basin, self._variance, stream) for basin in self._basins]

    @cached_property
    def _unit(self) -> Tensor:
        counts = (self._weights * self._clouds[0].shape[1]).round().long().tolist()
        return torch.cat([own[:, :n] for own, n in zip(self._clouds, counts, strict=True)], 1)

    @cached_property
    def _draws(self) -> Tensor:
        return self._own(self._unit)

    @cached_property
    def _is_settled(self) -> bool:
        """Whether the model's error is small beside the noise or rounding, where fits may lie."""
        weighed = zip(self._basins, self._weights, strict=True)
        return all(self._is_accurate(basin) for basin, weight in weighed if weight > 0.1)

    def _is_accurate(self, basin: Basin) -> bool:
        runs = self.runs
        x = basin.spread(256, self._variance, runs.scene.lasting)
        if basin.branch is not None:
            if basin.branch.doubt(x).sum() > _BLURRED:
                return False
            x = x.where(basin.branch.score(x)[..., None] > 0, basin.x)
        variance = basin.predict(x)[1]
        error = variance.sum(-1).quantile(0.75).item()
        exact = math.sqrt(error) * runs.noise.mean().item() < 1e-6 * runs.misfit.size
        if exact or error < _ROUGH * self._variance.item():
            return True
        # An error across a ridge does no harm if it moves each parameter by little of its spread.
        pinned, is_ridge = basin.determined(self._variance)
        if not (is_ridge and pinned.any()):
            return False
        moves = pinned.mT @ torch.linalg.pinv(basin.weighted(basin.jacobian) @ pinned.mT)
        shifts = (variance @ moves.square()).quantile(0.75, 1).sqrt()
        return bool((shifts <= _SHIFT * self._unit.std(1) + 1e-12).all())

    def _own(self, unit: Tensor) -> Tensor:
        return self.runs.rules.from_unit(unit[0]).to(CPU)

    def _by_measurement(self, values: Tensor) -> list[Tensor]:
        sizes = [len(own.values) for own in self.runs.misfit.measurements]
        return [*values.to(CPU).split(sizes, -1)]

    def _values(self, residuals: Tensor) -> Tensor:
        """The simulated values [m, N] that have these modelled `residuals` [1, m, N]."""
        return self.runs.scale.simulated(residuals * self.runs.noise)[0]
