"""Where runs fail, in words."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.search.failure_classifier import FailureClassifier
from gpsample.engine.search.verdicts import Verdicts
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.results import Results
from gpsample.study.analysis.words import in_words, steep_sides

_FEWEST_FAILURES = 3  # to speak of a pattern
_MOST_CONDITIONS = 3  # in the description of a box
_MOST_STRAYS = 0.2  # the share of the other runs that a box may take in
_LEAST_EXCLUDED = 0.1  # the share of the other runs that a condition must exclude, to be named
_STEEP = 0.3  # the share of the largest slope from which an input is named
_MOST_NAMED = 6  # inputs, in the direction of a plane


class _Condition(NamedTuple):
    """A condition on one input, which every failed run meets."""

    words: str
    holds: Tensor  # [n]


def where_runs_fail(assessment: Assessment) -> list[str]:
    """Return sentences on where the failed runs lie, and on those that were accidents."""
    if assessment.results.all_cheap:
        return []
    with computing():
        scene = assessment.scene()
        lines = []
        if scene.failure_classifier is not None:
            lines += _pattern(assessment.results, scene.failure_classifier)
        if scene.verdicts is not None:
            lines += _accidents(scene.verdicts)
    return lines


def possible_accidents(assessment: Assessment) -> list[str]:
    """Return a sentence on the failures that no repeat and no border has yet explained."""
    if assessment.results.all_cheap:
        return []
    with computing():
        verdicts = assessment.scene().verdicts
        count = 0 if verdicts is None else int(verdicts.possible_accidents.sum())
    if count == 0:
        return []
    runs = "1 failure may be an accident" if count == 1 else f"{count} failures may be accidents"
    return [f"{runs}. The answer avoids a failed point until a run there succeeds."]


def _accidents(verdicts: Verdicts) -> list[str]:
    count = int(verdicts.accidents.sum())
    if count == 0:
        return []
    runs = "1 failed run was an accident" if count == 1 else f"{count} failed runs were accidents"
    return [f"{runs}, as another run at the same point succeeded."]


def _pattern(results: Results, failures: FailureClassifier) -> list[str]:
    """The ranges of a few inputs that hold every failed run, or else the side that they are on."""
    failed = failures.failed[0].cpu()
    count = int(failed.sum())
    if count < _FEWEST_FAILURES:
        return []
    has_crash = bool((failures.observed.failed & failures.failed).any())
    if not failures.bordered.item():
        return ["The failed runs show no pattern in the inputs so far."] if has_crash else []

    verb = _ways_to_fail(failures, has_crash)
    box, within = _box(results, failed)
    strays = int((within & ~failed).sum())
    others = len(failed) - count
    if strays > _MOST_STRAYS * others:
        side = _side(results.rules.space, failures.classifier.slope[0])
        if side:
            return [f"Runs tend to {verb} towards {side}."]
    if not box:
        return [f"The runs that {verb} lie together, but no ranges of the inputs set them apart."]
    comparison = f"as do {strays}" if strays else "unlike any"
    return [f"All {count} runs that {verb} have {box}, {comparison} of the other {others}."]


def _ways_to_fail(failures: FailureClassifier, has_crash: bool) -> str:
    """What the failed runs do, such as "fail or break the limit on converged"."""
    verbs = ["fail"] if has_crash else []
    flags = failures.flags.flatten().tolist()
    for name, is_flag in zip(failures.observed.names, flags, strict=True):
        if is_flag:
            verbs.append(f"break the limit on {name}")
    return " or ".join(verbs)


def _box(results: Results, failed: Tensor) -> tuple[str, Tensor]:
    """Conditions that every failed run meets and few others do, and the runs [n] that meet them.

    They are chosen greedily, each to exclude as many of the remaining runs as it can.
    """
    conditions = _conditions_met_by(results, failed)
    chosen = []
    within = torch.ones_like(failed)
    for _ in range(_MOST_CONDITIONS):
        best = min(conditions, key=lambda condition: int((within & condition.holds).sum()))
        if (within & ~best.holds).sum() <= _LEAST_EXCLUDED * (~failed).sum():
            break
        chosen.append(best.words)
        within = within & best.holds
    return " and ".join(chosen), within


def _conditions_met_by(results: Results, failed: Tensor) -> list[_Condition]:
    """The narrowest conditions on single inputs that all the `failed` [n] runs meet."""
    space = results.space
    x = results.x
    conditions = []
    for (name, entry), values in zip(space.inputs.items(), x.T, strict=True):
        if isinstance(entry, Choice):
            options = sorted({str(space.point(run)[name]) for run in x[failed]})
            words = f"{name} = {' or '.join(options)}"
            conditions.append(_Condition(words, torch.isin(values, values[failed])))
        else:
            least = values[failed].min().item()
            most = values[failed].max().item()
            conditions += [
                _Condition(f"{name} ≥ {results.shown(name, least, 3)}", values >= least),
                _Condition(f"{name} ≤ {results.shown(name, most, 3)}", values <= most),
            ]
    return conditions


def _side(space: Space, slope: Tensor) -> str:
    """Where a plane of this `slope` [d] falls, such as "high a and low b"; or else empty."""
    return in_words(steep_sides(-slope, space, least_share=_STEEP, most=_MOST_NAMED))
