"""Where runs fail, in words."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.search.failure_classifier import FailureClassifier
from gpsample.engine.search.verdicts import Verdicts
from gpsample.space.inputs import Choice
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.results import Results

_MOST_CONDITIONS = 3
_STRAY = 0.2  # the share of the other runs that a description may take in
_FEWEST = 3  # failed runs, to speak of a pattern


class _Condition(NamedTuple):
    words: str
    holds: Tensor  # [n]


def where_runs_fail(assessment: Assessment) -> list[str]:
    """Where the failed runs lie, and which of them were accidents."""
    if assessment.results.all_cheap:
        return []
    with computing():
        scene = assessment.scene()
        lines = _pattern(assessment, scene.failure_classifier)
        if scene.verdicts is not None:
            lines += _accidents(scene.verdicts)
    return lines


def possible_accidents(assessment: Assessment) -> list[str]:
    """Return a sentence on the failures that no repeat and no border has yet explained."""
    if assessment.results.all_cheap:
        return []
    with computing():
        verdicts = assessment.scene().verdicts
        count = 0 if verdicts is None else int(verdicts.doubted.sum())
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


def _pattern(assessment: Assessment, failure_classifier: FailureClassifier | None) -> list[str]:
    """The ranges of a few inputs that hold every failed run, or else the side that they are on."""
    if failure_classifier is None or (failed := failure_classifier.failed[0].cpu()).sum() < _FEWEST:
        return []
    flags = zip(
        failure_classifier.observed.names, failure_classifier.flags.flatten().tolist(), strict=True
    )
    names = [name for name, is_flag in flags if is_flag]
    crashed = bool((failure_classifier.observed.failed & failure_classifier.failed).any())
    if not failure_classifier.bordered.item():
        return ["The failed runs show no pattern in the inputs so far."] * crashed
    verb = " or ".join(["fail"] * crashed + [f"break the limit on {name}" for name in names])
    words, within = _box(assessment.results, failed)
    stray, others = int((within & ~failed).sum()), int((~failed).sum())
    if stray > _STRAY * others and (
        side := _side(assessment, failure_classifier.classifier.slope[0])
    ):
        return [f"Runs tend to {verb} towards {side}."]
    if not words:
        return [f"The runs that {verb} lie together, but no ranges of the inputs set them apart."]
    alike = f"as do {stray}" if stray else "unlike any"
    return [
        f"All {int(failed.sum())} runs that {verb} have {words}, {alike} of the other {others}."
    ]


def _box(results: Results, failed: Tensor) -> tuple[str, Tensor]:
    """Conditions that every failed run meets and few others do, and the runs [n] that meet them."""
    conditions, chosen, within = [], [], torch.ones_like(failed)
    for (name, entry), x in zip(results.space.inputs.items(), results.x.T, strict=True):
        if isinstance(entry, Choice):
            values = sorted({str(results.space.point(row)[name]) for row in results.x[failed]})
            conditions.append(
                _Condition(f"{name} = {' or '.join(values)}", torch.isin(x, x[failed]))
            )
            continue
        least, most = (end.item() for end in x[failed].aminmax())
        conditions.append(_Condition(f"{name} ≥ {results.shown(name, least, 3)}", x >= least))
        conditions.append(_Condition(f"{name} ≤ {results.shown(name, most, 3)}", x <= most))
    for _ in range(_MOST_CONDITIONS):
        best = min(conditions, key=lambda own: int((within & own.holds).sum()))
        if (within & ~best.holds).sum() <= _STRAY / 2 * (~failed).sum():
            break
        chosen.append(best.words)
        within = within & best.holds
    return " and ".join(chosen), within


def _side(assessment: Assessment, slope: Tensor) -> str:
    """The inputs along which the classifier's plane, of this `slope` [d], falls most steeply."""
    space = assessment.results.rules.space
    steep = (slope.abs() > 0.3 * slope.abs().max()).nonzero()[:, 0].tolist()
    names = [space.names[space.axes[axis]] for axis in steep]
    if len(names) > 2 * _MOST_CONDITIONS or any(isinstance(space.inputs[n], Choice) for n in names):
        return ""
    sides = ("high" if slope[axis] < 0 else "low" for axis in steep)
    terms = [f"{side} {name}" for side, name in zip(sides, names, strict=True)]
    return " and ".join(filter(None, [", ".join(terms[:-1]), *terms[-1:]]))
