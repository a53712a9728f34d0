"""The answer to `Match`."""

import math
from collections.abc import Callable
from typing import Any, cast

from torch import Tensor

from gpsample.core import GpsampleError, figure, warn
from gpsample.goals.calibration.calibration import MISMATCH, Calibration
from gpsample.goals.calibration.goal import Match, Misfit
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.continuity import missed_jumps
from gpsample.study.analysis.results import Recommendation, Sample
from gpsample.study.analysis.summaries import in_words

_MOST_DRAWN = 6  # measurements


class CalibrationAnswer(Answer):
    """The best fit with its intervals, and whether it matches."""

    def question(self) -> str:
        return f"match the measured {', '.join(self._misfit.names)}"

    def recommended_point(self) -> Tensor:
        return self.study.calibration().unit_x[0, 0]

    def sentences(self, with_design: bool) -> list[str]:
        if (fit := self._fit) is None:
            return self._best_sample("The best run so far:", with_design)
        lines = [f"Best fit: {', '.join(self._with_stds(fit))}."] * with_design
        if self.for_page:
            verdict = "come nearest, but do not match" if _mismatched(fit) else "best fit"
            lines.append(f"These parameters {verdict} the data.")
        if not self._misfit.all_fitted:
            lines.append(f"χ² is {fit.chi2:.4g} for {fit.dof} degrees of freedom.")
        fitted = {own.output for own in self._misfit.measurements if own.std is None}
        if levels := [
            f"{self.with_unit(name, f'{std:.3g}')} in {name}"
            for name, std in fit.noise.items()
            if name in fitted
        ]:
            lines.append(f"The fitted noise has a std of {', '.join(levels)}.")
        if short := self._misfit.borrowed:
            lines.append(
                f"{', '.join(short)}: too few values to show a noise of their own, so it is taken "
                "as the same share of each output's size."
            )
        return lines + _allowances(fit) + self._caveats(fit)

    def anchor(self) -> Sample | None:
        if (fit := self._fit) is None:
            return self.study.best
        return Recommendation(fit.x, math.nan, {}, math.nan)

    def grounds(self) -> list[str]:
        if (fit := self._fit) is None:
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
        if (fit := self._fit) is None:
            return ["Run more, as there are too few results for a fit."]
        if _mismatched(fit):
            return ["Check the noise, the bounds and the simulator, and then run more."]
        steps = ["Run more before you use the intervals."] * bool(fit.doubts)
        if names := in_words([*fit.undetermined]):
            steps.append(f"To settle {names}, add a measurement that is more sensitive.")
        return [*steps, "Check the fit against a measurement that it was not fitted to."]

    def measured(self, output: str) -> list[tuple[Any, Any]]:
        from gpsample.goals.calibration import (
            pictures as fit_pictures,  # matplotlib is slow to import
        )

        if output not in self._misfit.names:
            return []
        return [(at, own.values) for _, own, at in fit_pictures.measurements_of(self.study, output)]

    def doubts(self) -> list[str]:
        return [] if (fit := self._fit) is None else fit.doubts

    def jump_notes(self) -> list[str]:
        fit = self._fit
        tells_of_jumps = fit is not None and bool(fit.jumps)  # in its `sentences`
        if tells_of_jumps or not self.assessment.has_model:
            return []
        return missed_jumps(self.assessment, "a calibration's model")

    def remarks(self) -> list[str]:
        return [*self.sentences(True), *self.doubts()]

    def conclude(self) -> None:
        for doubt in self.doubts():
            if doubt.startswith(MISMATCH):
                warn(doubt)

    def tables(self) -> dict[str, Callable[[], Any]]:
        return {} if self._fit is None else {"calibration.csv": self._fit.to_frame}

    def modelled(self) -> list[str]:
        return []

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.calibration import (
            pictures as fit_pictures,  # matplotlib is slow to import
        )

        right = {} if self._fit is None else dict.fromkeys(["right", "brief"], fit_pictures.fit)
        return {"progress": fit_pictures.misfit, **right}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.goals.calibration import pictures as fit_pictures

        if (fit := self._fit) is None:
            return []
        answer.tables.append(self._table(fit))
        study, names = self.study, [*dict.fromkeys(own.output for own in self._misfit.measurements)]
        draws = fit_pictures.fit, fit_pictures.residuals
        curves = [name for name in names if fit_pictures.is_curve(study, name)][:_MOST_DRAWN]
        drawn = [Picture.of(draw, study, name) for name in curves for draw in draws]
        if len(curves) < len(names):
            drawn.append(Picture.of(fit_pictures.residuals, study))
        words = "Residuals of a good fit scatter evenly, with 95% of them within two stds."
        pairs = Picture.of_page(fit_pictures.parameters(study), "The parameters in pairs")
        about = (
            "Draws from the posterior. A slanted cloud means that one can make up for the other."
        )
        return [
            Section("Fit", [words], pictures=drawn),
            Section("Parameters", [about], pictures=[pairs]),
        ]

    def settings(self) -> list[tuple[str, str]]:
        return [
            ("Goal", f"Match {len(self._misfit.values)} values of {', '.join(self._misfit.names)}")
        ]

    @property
    def _misfit(self) -> Misfit:
        return cast(Match, self.study.goal).misfit

    @property
    def _fit(self) -> Calibration | None:
        try:
            return self.study.calibration()
        except GpsampleError:  # too few results
            return None

    def _with_stds(self, fit: Calibration) -> list[str]:
        rows = zip(fit.names, fit.x.tolist(), fit.std.tolist(), strict=True)
        return [
            f"{name} = {_to_std(x, std)} ± {std:.2g}"
            for name, x, std in rows
            if std > 1e-14 * abs(x) or name in self._free
        ]

    @property
    def _free(self) -> list[str]:
        return [self.study.space.names[column] for column in self.study.space.free]

    def _caveats(self, fit: Calibration) -> list[str]:
        space, lines = self.study.space, []
        if open_ := fit.undetermined:
            lines.append(
                f"The data do not determine {', '.join(open_)}; the bounds set those intervals."
            )
        if jumping := in_words(fit.jumps):
            lines.append(
                f"There is a jump in {jumping}. The fit and its intervals keep to the side of it "
                "that the data are on."
            )
        fitted = zip(space.inputs.items(), fit.x.tolist(), strict=True)
        on_bound = [
            k
            for (k, e), x in fitted
            if e.width and k not in open_ and min(x - e.low, e.high - x) <= 1e-9 * (e.high - e.low)
        ]
        if on_bound:
            lines.append(f"The fit lies on a bound of {', '.join(on_bound)}; widen it if you can.")
        others = (self.listed(space.point(x)) for x in fit.alternatives)
        return lines + [
            f"Another fit is about as good, and the intervals span it: {x}." for x in others
        ]

    def _table(self, fit: Calibration) -> Listing:
        rows = [
            [
                name,
                self.with_unit(name, _to_std(x, std)),
                self.with_unit(name, f"{std:.2g}"),
                " to ".join(self.with_unit(name, _to_std(end, std)) for end in (low, high)),
                "" if known else "not determined",
            ]
            for _, name, x, std, low, high, known in fit.to_frame().itertuples()
            if name in self._free
        ]
        return Listing(["Parameter", "Best fit", "Std", "95% interval", ""], rows)


def _allowances(fit: Calibration) -> list[str]:
    """In words, what the intervals allow for beyond independent noise."""
    lines = []
    if each := [
        f"{rho:.{2 + (rho > 0.99)}f} in {name}" for name, rho in fit.noise_correlation.items()
    ]:
        lines.append(
            f"The noise has a correlation between neighbours of {in_words(each)}, which the "
            "intervals allow for."
        )
    if fit.discrepant:
        lines.append(
            "The intervals allow for a discrepancy between the simulator and the measured "
            f"{in_words(fit.discrepant)}."
        )
    return lines


def _mismatched(fit: Calibration) -> bool:
    return any(doubt.startswith(MISMATCH) for doubt in fit.doubts)


def _to_std(value: float, std: float) -> str:
    """`value` to about the second digit of its `std`."""
    return figure(float(f"{value:.{_digits(value, std)}g}"), least=15)


def _digits(value: float, std: float) -> int:
    places = (int(f"{abs(own):e}".partition("e")[2]) for own in (value, std or value))
    return min(max(next(places) - next(places) + 2, 2), 12)
