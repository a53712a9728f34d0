"""The answer to a `Band`, to a near-optimal region, or to several of those."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.special import log_ndtr

from gpsample.core import GpsampleError
from gpsample.engine.search.believer import Candidates
from gpsample.engine.search.objective import Objective
from gpsample.io.page.blocks import Section
from gpsample.space.constraints import between
from gpsample.study.analysis.answer import Answer, Marks
from gpsample.study.analysis.borders import log_within
from gpsample.study.analysis.optimum import best_predicted

_MOST_PARTS_IN_SUMMARY = 5
_MOST_PARTS_ON_FIRST_SCREEN = 3
_MOST_PARTS_ON_PAGE = 8
_MOST_LISTED_INPUTS = 12  # in a sentence
_ROUGH_VOLUME = 0.1  # the std of the volume, as a share of it, that calls for more runs


class RegionAnswer(Answer):
    """The samples inside, and by the model the region's volume and a design in each part."""

    def question(self) -> str:
        goals = zip(self.study.outputs, self.study.goal.parts, strict=True)
        return f"find {' and '.join(self._goal_in_words(name, goal) for name, goal in goals)}"

    def best_row(self) -> int | None:
        study = self.study
        return self._least_loss(study.inside if len(study.outputs) > 1 else study.feasible)

    def recommended_point(self) -> Tensor | None:
        """Return the optimum [d] of a near-optimal region, or the point likeliest to be inside."""
        goals = self.study.goal.parts
        if len(goals) == 1 and goals[0].moves:
            return super().recommended_point()
        scene = self.assessment.modelled_scene.for_search(True)

        def log_chance_inside(points: Candidates) -> Tensor:
            if scene.model.branched is None:
                log_chance = scene.limits.log_probability(points.outputs)
            else:
                latent = scene.latent()
                log_chance = log_within(latent.model, points.x)(latent.limits)
            if scene.crash_model is None:
                return log_chance
            return log_chance + log_ndtr(scene.crash_model.score(points.x))

        x, is_feasible = best_predicted(scene, Objective(log_chance_inside, logarithmic=True))
        return x[0, 0] if is_feasible else None

    def sentences(self, with_design: bool) -> list[str]:
        study = self.study
        lines = []
        if study.inside.any():
            lines.append(self._on_samples_inside())
            if with_design and study._strategy.needs_model:
                lines += self._on_extent()
        elif study.feasible.any():
            lines.append(self._on_closest_sample())
        if not self.for_page:
            lines += super().sentences(with_design)
        return lines

    def grounds(self) -> list[str]:
        if not self.study.inside.any():
            return []
        return ["The best sample was really run. The parts and their designs are the model's."]

    def next_steps(self) -> list[str]:
        if not (self.study.inside.any() and self.assessment.can_diagnose):
            advice = "Run more; or if nothing is found, widen the limits or the ranges."
            return super().next_steps() or [advice]
        steps = []
        region = self.study.region()
        if region.volume_std > _ROUGH_VOLUME * region.volume:
            steps.append("Run more, as the region's size is known only roughly.")
        steps.append("Choose a design by what else matters to you, and confirm it with a run.")
        return steps

    def beside_baseline(self, row: int) -> list[str]:
        return [f"It lies {'inside' if self.study.inside[row] else 'outside'} the region."]

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        fits_one_map = len(self.study.space.free) <= 2
        if fits_one_map and self.assessment.can_diagnose:
            return {"brief": pictures.surrogate}
        return {}

    def marks(self) -> Marks:
        return Marks(self.study.inside, ("inside", "outside"), self.study.all_limits)

    def report(self, answer: Section, progress: Section) -> list[Section]:
        if not self.assessment.can_diagnose:
            return []
        answer.text.insert(0, self._on_volume())
        columns = self._columns_of_parts()
        first_screen = dict(itertools.islice(columns.items(), _MOST_PARTS_ON_FIRST_SCREEN))
        best = self.study.best
        if best is not None:
            first_screen["Best sample"] = self.beside(best.x, best.outputs)
        if first_screen:
            answer.tables.append(self.designs(first_screen))
        if len(columns) <= _MOST_PARTS_ON_FIRST_SCREEN:
            return []
        return [Section("Parts", tables=[self.designs(columns)])]

    def _columns_of_parts(self) -> dict[str, dict[str, Any]]:
        """By heading, a table's column for each part of the region, with its design."""
        study = self.study
        region = study.region()
        columns = {}
        for number, part in enumerate(region.parts[:_MOST_PARTS_ON_PAGE], 1):
            predictions = {}
            for name in study.outputs:
                mean = study.models[name].predict_mean(part.design).item()
                predictions[name] = f"≈ {self.shown(name, mean, least=4)}"
            columns[f"Part {number}"] = {
                f"Share of the {self._domain_name}": f"{100 * part.volume:.3g}%",
                "Samples in it": part.samples,
                "Chance of the design being in it": f"{region.probability(part.design).item():.0%}",
                **self.beside(part.design, predictions),
            }
        return columns

    def _goal_in_words(self, name: str, goal: Any) -> str:
        if goal.moves:
            return f"{name} near its {'minimum' if goal.sign > 0 else 'maximum'}"
        return self.limits(name, goal.low, goal.high)

    def _limits_in_words(self) -> str:
        """The region's present limits. Those that move are rounded, and the user's are not."""
        phrases = []
        limits = self.study.all_limits
        for (name, (low, high)), goal in zip(limits.items(), self.study.goal.parts, strict=True):
            if goal.moves:
                phrases.append(between(name, low, high, partial(self.shown, name)))
            else:
                phrases.append(self.limits(name, low, high))
        return " and ".join(phrases)

    def _on_samples_inside(self) -> str:
        study = self.study
        count = int(study.inside.sum())
        subject = f"{count} samples" if self.for_page else str(count)
        share = f"{count / int(study.at_last_level.sum()):.0%}"
        if study.space.levels:
            share += " of the last level"
        return f"{subject} ({share}) lie inside the region {self._limits_in_words()}."

    def _on_closest_sample(self) -> str:
        study = self.study
        row = study.goal.loss(study.y).where(study.feasible, math.inf).argmin()
        value = self.shown(study.output, study.y[row].item())
        return f"Nothing was found with {self._limits_in_words()}; the closest output is {value}."

    def _on_extent(self) -> list[str]:
        """Sentences on the region's volume and its parts, if the results suffice for a model."""
        try:
            region = self.study.region()
        except GpsampleError:
            return []
        space = self.study.space
        lines = [self._on_volume()]
        for number, part in enumerate(region.parts[:_MOST_PARTS_IN_SUMMARY], 1):
            size = f"{100 * part.volume:.3g}% of the {self._domain_name}"
            where = ""
            if space.dim <= _MOST_LISTED_INPUTS:
                where = f", around {self.listed(space.point(part.design))}"
            lines.append(f"Part {number} is {size}, with {part.samples} of the samples{where}.")
        return lines

    def _on_volume(self) -> str:
        region = self.study.region()
        share = f"{100 * region.volume:.3g}% ± {100 * region.volume_std:.2g}%"
        parts = "1 part" if len(region.parts) == 1 else f"{len(region.parts)} parts"
        text = f"By the model, the region fills {share} of the {self._domain_name}, in {parts}."
        if self.assessment.crash_model is None:
            return text
        return f"{text} That leaves out where runs crash."

    @property
    def _domain_name(self) -> str:
        """What the region's volume is a share of."""
        return "space" if self.study._candidates is None else "candidates"
