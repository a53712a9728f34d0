"""The answer to `Match`."""

import math
from collections.abc import Callable
from typing import Any, cast

from torch import Tensor

from gpsample.core import GpsampleError, figure, warn
from gpsample.goals.calibration.calibration import MISMATCH, Calibration
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.misfit import Misfit
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.continuity import missed_jumps
from gpsample.study.analysis.results import Recommendation, Sample
from gpsample.study.analysis.words import in_words

_MOST_DRAWN = 6  # measured outputs
_ON_BOUND = 1e-9  # of a parameter's range: how near to a bound counts as on it


class CalibrationAnswer(Answer):
    """The best fit with its intervals, and whether it matches."""

    def question(self) -> str:
        return f"match the measured {', '.join(self._misfit.names)}"

    def recommended_point(self) -> Tensor:
        return self.study.calibration().unit_x[0, 0]

    def anchor(self) -> Sample | None:
        fit = self._fit
        if fit is None:
            return self.study.best
        return Recommendation(x=fit.x, y=math.nan, outputs={}, std=math.nan)

    def sentences(self, with_design: bool) -> list[str]:
        fit = self._fit
        if fit is None:
            return self._best_sample("The best run so far:", with_design)
        lines = []
        if with_design:
            lines.append(f"Best fit: {', '.join(self._with_stds(fit))}.")
        if self.for_page:
            verdict = "come nearest, but do not match" if _is_mismatched(fit) else "best fit"
            lines.append(f"These parameters {verdict} the data.")
        return lines + self._on_noise(fit) + _allowances(fit) + self._caveats(fit)

    def grounds(self) -> list[str]:
        fit = self._fit
        if fit is None:
            return []
        noise = "correlated noise" if fit.noise_correlation else "noise"
        if fit.discrepant:
            return [
                f"The intervals cover the data's {noise}, the surrogate's error, and a smooth "
                "discrepancy of a size that the residuals allow."
            ]
        return [
            f"The intervals cover the data's {noise} and the surrogate's error, but take the "
            "simulator to be right."
        ]

    def next_steps(self) -> list[str]:
        fit = self._fit
        if fit is None:
            return ["Run more, as there are too few results for a fit."]
        if _is_mismatched(fit):
            return ["Check the noise, the bounds and the simulator, and then run more."]
        steps = []
        if fit.doubts:
            steps.append("Run more before you use the intervals.")
        if fit.undetermined:
            names = in_words(list(fit.undetermined))
            steps.append(f"To settle {names}, add a measurement that is more sensitive.")
        steps.append("Check the fit against a measurement that it was not fitted to.")
        return steps

    def doubts(self) -> list[str]:
        fit = self._fit
        return [] if fit is None else fit.doubts

    def jump_notes(self) -> list[str]:
        fit = self._fit
        tells_of_jumps = fit is not None and bool(fit.jumps)  # in its `sentences`
        if tells_of_jumps or not self.assessment.has_model:
            return []
        return missed_jumps(self.assessment, "a calibration's model")

    def remarks(self) -> list[str]:
        return self.sentences(with_design=True) + self.doubts()

    def conclude(self) -> None:
        for doubt in self.doubts():
            if doubt.startswith(MISMATCH):
                warn(doubt)

    def tables(self) -> dict[str, Callable[[], Any]]:
        fit = self._fit
        return {} if fit is None else {"calibration.csv": fit.to_frame}

    def modelled(self) -> list[str]:
        return []

    def measured(self, output: str) -> list[tuple[Any, Any]]:
        from gpsample.goals.calibration import pictures  # matplotlib is slow to import

        if output not in self._misfit.names:
            return []
        experiments = pictures.experiments_of(self.study, output)
        return [(experiment.places, experiment.measurement.values) for experiment in experiments]

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.calibration import pictures  # matplotlib is slow to import

        if self._fit is None:
            return {"progress": pictures.misfit}
        return {"progress": pictures.misfit, "right": pictures.fit, "brief": pictures.fit}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        fit = self._fit
        if fit is None:
            return []
        answer.tables.append(self._parameter_table(fit))
        return [self._fit_section(), self._parameter_section()]

    def settings(self) -> list[tuple[str, str]]:
        misfit = self._misfit
        return [("Goal", f"Match {len(misfit.values)} values of {', '.join(misfit.names)}")]

    @property
    def _misfit(self) -> Misfit:
        return cast(Match, self.study.goal).misfit

    @property
    def _fit(self) -> Calibration | None:
        """The calibration, or None while there are too few results for one."""
        try:
            return self.study.calibration()
        except GpsampleError:
            return None

    @property
    def _free_names(self) -> list[str]:
        space = self.study.space
        return [space.names[column] for column in space.free]

    def _with_stds(self, fit: Calibration) -> list[str]:
        """Each parameter as "name = value ± std", but for those that are held constant."""
        parameters = zip(fit.names, fit.x.tolist(), fit.std.tolist(), strict=True)
        return [
            f"{name} = {_rounded(value, std)} ± {std:.2g}"
            for name, value, std in parameters
            if std > 1e-14 * abs(value) or name in self._free_names
        ]

    def _on_noise(self, fit: Calibration) -> list[str]:
        """Sentences on χ² where the noise is known, and on its level where that is fitted."""
        misfit = self._misfit
        lines = []
        if not misfit.all_fitted:
            lines.append(f"χ² is {fit.chi2:.4g} for {fit.dof} degrees of freedom.")
        of_unknown_noise = {m.output for m in misfit.measurements if m.std is None}
        levels = [
            f"{self.with_unit(name, f'{std:.3g}')} in {name}"
            for name, std in fit.noise.items()
            if name in of_unknown_noise
        ]
        if levels:
            lines.append(f"The fitted noise has a std of {', '.join(levels)}.")
        if misfit.borrowed:
            lines.append(
                f"{', '.join(misfit.borrowed)}: too few values to show a noise of their own, so it "
                "is taken as the same share of each output's size."
            )
        return lines

    def _caveats(self, fit: Calibration) -> list[str]:
        """Sentences on whatever else shapes the intervals: bounds, jumps and other fits."""
        lines = []
        if fit.undetermined:
            names = ", ".join(fit.undetermined)
            lines.append(f"The data do not determine {names}; the bounds set those intervals.")
        if fit.jumps:
            lines.append(
                f"There is a jump in {in_words(fit.jumps)}. The fit and its intervals keep to the "
                "side of it that the data are on."
            )
        on_bounds = self._on_bounds(fit)
        if on_bounds:
            lines.append(f"The fit lies on a bound of {', '.join(on_bounds)}; widen it if you can.")
        for x in fit.alternatives:
            other = self.listed(self.study.space.point(x))
            lines.append(f"Another fit is about as good, and the intervals span it: {other}.")
        return lines

    def _on_bounds(self, fit: Calibration) -> list[str]:
        """The parameters that the data determine, and whose best fit lies on a bound."""
        names = []
        undetermined = fit.undetermined
        inputs = self.study.space.inputs
        for (name, bounds), value in zip(inputs.items(), fit.x.tolist(), strict=True):
            if not bounds.width or name in undetermined:
                continue
            distance = min(value - bounds.low, bounds.high - value)
            if distance <= _ON_BOUND * (bounds.high - bounds.low):
                names.append(name)
        return names

    def _parameter_table(self, fit: Calibration) -> Listing:
        rows = []
        for _, name, value, std, low, high, is_determined in fit.to_frame().itertuples():
            if name not in self._free_names:
                continue
            ends = [self.with_unit(name, _rounded(end, std)) for end in (low, high)]
            rows.append(
                [
                    name,
                    self.with_unit(name, _rounded(value, std)),
                    self.with_unit(name, f"{std:.2g}"),
                    " to ".join(ends),
                    "" if is_determined else "not determined",
                ]
            )
        return Listing(["Parameter", "Best fit", "Std", "95% interval", ""], rows)

    def _fit_section(self) -> Section:
        """The fit and the residuals of each curve, and all residuals if that leaves any out."""
        from gpsample.goals.calibration import pictures  # matplotlib is slow to import

        study = self.study
        names = dict.fromkeys(measurement.output for measurement in self._misfit.measurements)
        curves = [name for name in names if pictures.is_curve(study, name)][:_MOST_DRAWN]
        drawn = []
        for name in curves:
            drawn.append(Picture.of(pictures.fit, study, name))
            drawn.append(Picture.of(pictures.residuals, study, name))
        if len(curves) < len(names):
            drawn.append(Picture.of(pictures.residuals, study))
        text = "Residuals of a good fit scatter evenly, with 95% of them within two stds."
        return Section("Fit", [text], pictures=drawn)

    def _parameter_section(self) -> Section:
        from gpsample.goals.calibration import pictures  # matplotlib is slow to import

        pairs = Picture.of_page(pictures.parameters(self.study), "The parameters in pairs")
        text = "Draws from the posterior. A slanted cloud means that one can make up for the other."
        return Section("Parameters", [text], pictures=[pairs])


def _allowances(fit: Calibration) -> list[str]:
    """Sentences on what the intervals allow for beyond independent noise."""
    lines = []
    correlations = []
    for name, correlation in fit.noise_correlation.items():
        digits = 3 if correlation > 0.99 else 2
        correlations.append(f"{correlation:.{digits}f} in {name}")
    if correlations:
        lines.append(
            f"The noise has a correlation between neighbours of {in_words(correlations)}, which "
            "the intervals allow for."
        )
    if fit.discrepant:
        lines.append(
            "The intervals allow for a discrepancy between the simulator and the measured "
            f"{in_words(fit.discrepant)}."
        )
    return lines


def _is_mismatched(fit: Calibration) -> bool:
    return any(doubt.startswith(MISMATCH) for doubt in fit.doubts)


def _rounded(value: float, std: float) -> str:
    """`value` as text, to about the second digit of its `std`."""
    digits = _exponent(value) - _exponent(std or value) + 2
    digits = min(max(digits, 2), 12)
    return figure(float(f"{value:.{digits}g}"), least=15)


def _exponent(number: float) -> int:
    """The power of ten of a `number` in scientific notation; 0 for 0."""
    return int(f"{abs(number):e}".partition("e")[2])
