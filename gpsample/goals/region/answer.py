"""The answer to a `Band`, to a near-optimal region, or to several of those."""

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

_MOST_TOLD, _MOST_FIRST, _MOST_LISTED = 5, 3, 8  # parts: in the summary, the first screen, the page


class RegionAnswer(Answer):
    """The samples inside, and by the model the region's volume and a design in each part."""

    def question(self) -> str:
        def phrase(name: str, part: Any) -> str:
            if not part.moves:
                return self.limits(name, part.low, part.high)
            return f"{name} near its {'minimum' if part.sign > 0 else 'maximum'}"

        return f"find {' and '.join(map(phrase, self.study.outputs, self.study.goal.parts))}"

    def best_row(self) -> int | None:
        study = self.study
        return self._least_loss(study.inside if len(study.outputs) > 1 else study.feasible)

    def recommended_point(self) -> Tensor | None:
        """Near an optimum it is that optimum, and otherwise the point likeliest to be inside."""
        if [part.moves for part in self.study.goal.parts] == [True]:
            return super().recommended_point()
        scene = self.assessment.modelled_scene.for_search(True)

        def log_inside(points: Candidates) -> Tensor:
            if scene.model.branched is None:
                log_chance = scene.limits.log_probability(points.outputs)
            else:
                latent = scene.latent()
                log_chance = log_within(latent.model, points.x)(latent.limits)
            if scene.crash_model is None:
                return log_chance
            return log_chance + log_ndtr(scene.crash_model.score(points.x))

        x, feasible = best_predicted(scene, Objective(log_inside, logarithmic=True))
        return x[0, 0] if feasible else None

    def sentences(self, with_design: bool) -> list[str]:
        study, lines = self.study, []
        limits = zip(study.all_limits.items(), study.goal.parts, strict=True)
        region = " and ".join(
            between(name, *ends, partial(self.shown, name))
            if part.moves
            else self.limits(name, *ends)
            for (name, ends), part in limits
        )
        if inside := int(study.inside.sum()):
            share = f"{inside / int(study.at_last_level.sum()):.0%}"
            share += " of the last level" * bool(study.space.levels)
            lines.append(
                f"{inside}{' samples' * self.for_page} ({share}) lie inside the region {region}."
            )
            lines += self._extent() if with_design and study._strategy.needs_model else []
        elif study.feasible.any():
            closest = study.y[study.goal.loss(study.y).where(study.feasible, math.inf).argmin()]
            value = self.shown(study.output, closest.item())
            lines.append(f"Nothing was found with {region}; the closest output is {value}.")
        return lines + super().sentences(with_design) * (not self.for_page)

    def grounds(self) -> list[str]:
        return [
            "The best sample was really run. The parts and their designs are the model's."
        ] * bool(self.study.inside.any())

    def next_steps(self) -> list[str]:
        if not (self.study.inside.any() and self.assessment.can_diagnose):
            return super().next_steps() or [
                "Run more; or if nothing is found, widen the limits or the ranges."
            ]
        region = self.study.region()
        rough = region.volume_std > 0.1 * region.volume
        steps = ["Run more, as the region's size is known only roughly."] * rough
        return [*steps, "Choose a design by what else matters to you, and confirm it with a run."]

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        whole = len(self.study.space.free) <= 2 and self.assessment.can_diagnose
        return {"brief": pictures.surrogate} if whole else {}

    def beside_baseline(self, row: int) -> list[str]:
        return [f"It lies {'inside' if self.study.inside[row] else 'outside'} the region."]

    def marks(self) -> Marks:
        return Marks(self.study.inside, ("inside", "outside"), self.study.all_limits)

    def report(self, answer: Section, progress: Section) -> list[Section]:
        if not self.assessment.can_diagnose:
            return []
        study, columns, region = self.study, {}, self.study.region()
        answer.text.insert(0, self._volume())
        for number, part in enumerate(region.parts[:_MOST_LISTED], 1):
            means = {n: study.models[n].predict_mean(part.design).item() for n in study.outputs}
            columns[f"Part {number}"] = {
                f"Share of the {self._whole}": f"{100 * part.volume:.3g}%",
                "Samples in it": part.samples,
                "Chance of the design being in it": f"{region.probability(part.design).item():.0%}",
                **self.beside(
                    part.design, {k: f"≈ {self.shown(k, v, 4)}" for k, v in means.items()}
                ),
            }
        first = dict([*columns.items()][:_MOST_FIRST])
        if (best := study.best) is not None:
            first["Best sample"] = self.beside(best.x, best.outputs)
        answer.tables += [self.designs(first)] if first else []
        return (
            [Section("Parts", tables=[self.designs(columns)])] if len(columns) > _MOST_FIRST else []
        )

    def _extent(self) -> list[str]:
        """The region's volume and its parts, if there are enough results for a model."""
        try:
            region, space = self.study.region(), self.study.space
        except GpsampleError:
            return []
        lines = [self._volume()]
        for number, part in enumerate(region.parts[:_MOST_TOLD], 1):
            size = f"{100 * part.volume:.3g}% of the {self._whole}"
            where = f", around {self.listed(space.point(part.design))}" * (space.dim <= 12)
            lines.append(f"Part {number} is {size}, with {part.samples} of the samples{where}.")
        return lines

    def _volume(self) -> str:
        region = self.study.region()
        share = f"{100 * region.volume:.3g}% ± {100 * region.volume_std:.2g}%"
        parts = f"{len(region.parts)} part{'s' * (len(region.parts) != 1)}"
        words = f"By the model, the region fills {share} of the {self._whole}, in {parts}."
        if self.assessment.crash_model is None:
            return words
        return f"{words} That leaves out where runs crash."

    @property
    def _whole(self) -> str:
        return "space" if self.study._candidates is None else "candidates"
