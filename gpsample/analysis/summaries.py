"""A study in words."""

import html
import math
from collections.abc import Mapping
from typing import Any

from gpsample.analysis.findings import Findings, Recommendation
from gpsample.core.errors import GpsampleError
from gpsample.question.constraints import between
from gpsample.question.goals import Approximate, Band, Goal, OptimumGoal, Pareto, RegionGoal

_MOST_PARTS = 5


def question(study: Findings) -> str:
    """The goal as a phrase, such as "minimise mass"."""

    def phrase(goal: Goal) -> str:
        name = goal.output or study.output
        if isinstance(goal, Band):
            return between(name, goal.low, goal.high)
        return f"{name} near its {'minimum' if getattr(goal, 'sign', 1) > 0 else 'maximum'}"

    if isinstance(study.goal, RegionGoal):
        return f"find {' and '.join(map(phrase, study.goal.parts))}"
    if isinstance(study.goal, OptimumGoal):
        return f"{'minimise' if study.goal.sign > 0 else 'maximise'} {study.output}"
    if isinstance(study.goal, Pareto):
        sides = ("minimise", study.goal.minimize), ("maximise", study.goal.maximize)
        return " and ".join(f"{verb} {', '.join(names)}" for verb, names in sides if names)
    return f"approximate {', '.join(study.outputs)}"


def summary(study: Findings, with_design: bool = True) -> str:
    """The number of samples, the share inside the region, and the best design."""
    y, best, failed, partial = study.y, study.best, len(study.errors), len(study.partial)
    kinds = [f"{failed} failed"] * bool(failed) + [f"{partial} lack some outputs"] * bool(partial)
    counted = f"{len(y)} samples" + (f", of which {' and '.join(kinds)}" if kinds else "")
    if y.isnan().all():
        return f"{counted}; there is no result yet."
    lines = [f"{counted}.", *spending(study)]
    if study.window:
        lines.append(f"The model predicts from a moving window of {study.window} samples.")
    if beyond := int((~study.within_bounds).sum()):
        lines.append(f"{beyond} lie outside the present bounds, and only inform the model.")
    if study.constraints:
        found = int(study.feasible.sum())
        lines.append(f"{found} are feasible." if found else "No feasible point was found.")
    if isinstance(study.goal, RegionGoal):
        region = " and ".join(between(name, *limits) for name, limits in study.all_limits.items())
        if inside := int(study.inside.sum()):
            share = f"{inside / int(study.at_last_level.sum()):.0%}"
            share += " of the last level" * bool(study.space.levels)
            lines.append(f"{inside} ({share}) lie inside the region {region}.")
            lines += extent(study) if with_design and study.strategy.needs_model else []
        elif study.feasible.any():
            closest = y[study.goal.loss(y).where(study.feasible, math.inf).argmin()]
            lines.append(f"Nothing was found with {region}; the closest output is {closest:.6g}.")
    if isinstance(study.goal, Pareto):
        lines, best = lines + trade_off(study, with_design), None
    elif (own := recommended(study)) is not None:
        where = f" at {listed(study.space.point(own.x))}" * with_design
        lines.append(
            f"Recommended by the model: {study.output} = {own.y:.4g} ± {own.std:.2g}{where}."
        )
    if best is not None and not isinstance(study.goal, Approximate):
        where = f" at {listed(study.space.point(best.x))}" * with_design
        label = "Best" if own is None else "The results are noisy, and the luckiest is"
        lines.append(f"{label}{':' * (own is None)} {study.output} = {best.y:.6g}{where}.")
        if study.bounds:
            lines.append(f"Tight constraints: {', '.join(study.tight) or 'none'}.")
    lines += model_notes(study)
    if study.stop_reason:
        lines.append(f"Stopped by {study.stop_reason}.")
    return "\n".join(lines)


def spending(study: Findings) -> list[str]:
    """The runs of each level of fidelity, and their cost."""
    if not (names := [*study.space.levels]):
        return []
    levels = study.space.level_of(study.x)
    runs = ", ".join(f"{int((levels == i).sum())} at level {name}" for i, name in enumerate(names))
    return [f"There are {runs}, which cost as much as {study.cost:.4g} at the last."]


def trade_off(study: Findings, with_design: bool) -> list[str]:
    """The front's size and ranges, its hypervolume, and a balanced design."""
    found, own = study.trade_off, recommended(study)
    if (design := own or study.best) is None or len(found.rows) == 0:
        return []
    ranges = zip(study.outputs, *found.y[:, found.rows].aminmax(dim=-1), strict=True)
    spans = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
    count, volume = len(found.rows), found.hypervolume(reference := found.reference())
    lines = [f"The front has {count} sample{'s' * (count > 1)}, with {spans}."]
    if volume > 0:
        lines.append(f"Its hypervolume is {volume:.5g}, up to {listed(reference)}.")
    else:
        lines.append(f"No sample beats the reference {listed(reference)}; loosen it.")
    values = listed({name: design.outputs[name] for name in study.outputs})
    label = (
        "A balanced sample" if own is None else "The results are noisy; the model's balanced design"
    )
    return [
        *lines,
        f"{label} has {values}{f' at {listed(study.space.point(design.x))}' * with_design}.",
    ]


def extent(study: Findings) -> list[str]:
    """The region's volume and its parts, if there are enough results for a model."""
    try:
        region = study.region()
    except GpsampleError:
        return []
    lines = [filled(study)]
    for number, part in enumerate(region.parts[:_MOST_PARTS], 1):
        size = f"{100 * part.volume:.3g}% of the {whole(study)}, with {part.samples} of the samples"
        where = f", around {listed(study.space.point(part.design))}" * (study.space.dim <= 12)
        lines.append(f"Part {number} is {size}{where}.")
    return lines


def filled(study: Findings) -> str:
    """A sentence with the region's volume and the number of its parts."""
    region = study.region()
    count, share = len(region.parts), f"{100 * region.volume:.3g}% ± {100 * region.volume_std:.2g}%"
    parts = f"{count} part{'s' * (count != 1)}"
    return f"By the model, the region fills {share} of the {whole(study)}, in {parts}."


def whole(study: Findings) -> str:
    """What a region's volume is a share of."""
    return "space" if study.candidates is None else "candidates"


def recommended(study: Findings) -> Recommendation | None:
    """The model's best design, if an optimum is sought and the best sample may be mere luck."""
    sought = isinstance(study.goal, OptimumGoal | Pareto)
    return study.recommend() if sought and study.noisy else None


def model_notes(study: Findings) -> list[str]:
    """What the model does to the results: the penalty values left out, the levels, each warp."""
    notes = []
    for name, values in study.penalties.items():
        size = f"{values.min():g}" + f" to {values.max():g}" * bool(values.min() < values.max())
        notes.append(
            f"Penalty values of {name} ({size}, {len(values)} in all) count as failed runs."
        )
    if study.space.levels and study.strategy.needs_model and not study.all_cheap:
        agreed = study.levels().correlation.iloc[:-1].dropna()
        notes += [
            f"The level {k} has a correlation of {r:.3f} with the last." for k, r in agreed.items()
        ]
    warped = [formula for name, formula in study.warps.items() if formula != name]
    return notes + [f"The model is of {' and '.join(warped)}."] * bool(warped)


def card(study: Findings) -> str:
    """The summary and the latest samples, as HTML for a notebook."""
    lines = "<br>".join(map(html.escape, summary(study).splitlines()))
    latest = study.to_frame().tail(5).iloc[:, :-3].to_html(max_cols=14, border=0)
    return f"<p><b>Study: {html.escape(question(study))}</b><br>{lines}</p>{latest}"


def shown(value: Any) -> str:
    """A number to six digits, or an option."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def listed(point: Mapping[str, Any]) -> str:
    """The inputs of a point in a line."""
    return ", ".join(f"{name} = {shown(value)}" for name, value in point.items())
