"""A study in words."""

import html
from collections.abc import Iterable

import numpy as np

from gpsample.core import figure
from gpsample.io.page.blocks import Listing
from gpsample.outputs.derived import derived_by
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.baseline import against_baseline
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.related import trust_notes
from gpsample.study.analysis.view import StudyView


def summary(study: Findings) -> str:
    """The samples, the goal's answer, and what the model does to the results."""
    lines = counts(study)
    if study.y.isnan().all():
        return lines[0]
    own = study._answer
    lines += [*own.sentences(with_design=True), *against_baseline(own), *own.doubts()]
    lines += [*own.failure_notes(), *model_notes(study), *study.caveats]
    return "\n".join(lines + [f"Stopped by {study.stop_reason}."] * bool(study.stop_reason))


def counts(study: StudyView) -> list[str]:
    """How many samples there are, and how many of those failed, or are feasible."""
    y, failed, partial = study.y, len(study.errors), len(study.partial)
    kinds = [f"{failed} failed"] * bool(failed) + [f"{partial} lack some outputs"] * bool(partial)
    counted = f"{len(y)} samples" + (f", of which {' and '.join(kinds)}" if kinds else "")
    if y.isnan().all():
        return [f"{counted}; there is no result yet."]
    lines = [f"{counted}.", *spending(study)]
    if study.window:
        lines.append(f"The model predicts from a moving window of {study.window} samples.")
    if beyond := int((~study.within_bounds).sum()):
        lines.append(f"{beyond} lie outside the present bounds, and only inform the model.")
    if study._constraints:
        found = int(study.feasible.sum())
        lines.append(f"{found} are feasible." if found else "No feasible point was found.")
    return lines


def in_words(items: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def spending(study: StudyView) -> list[str]:
    """The runs of each level of fidelity, and their cost."""
    if not (names := [*study.space.levels]):
        return []
    levels = study.space.level_of(study.x)
    runs = ", ".join(f"{int((levels == i).sum())} at level {name}" for i, name in enumerate(names))
    return [f"There are {runs}, which cost as much as {study.cost:.4g} at the last."]


def model_notes(study: Findings) -> list[str]:
    """What the model does to the results: the penalty values left out, the levels, each warp."""
    notes = []
    for name, values in study.penalties.items():
        size = " to ".join(dict.fromkeys(figure(end.item()) for end in values.aminmax()))
        which = f"{name} ({size}, {len(values)} in all)"
        notes.append(f"Penalty values of {which} count as failed runs.")
    if not notes and (crashed := int(study._assessment.results.crashed.sum())):
        notes.append(f"{crashed} runs gave a penalty value, and are in no answer.")
    results = study._assessment.results
    notes += filter(None, [*results.code_warnings.values(), results.wrong_gradients])
    notes += study._answer.jump_notes() + curve_notes(study) + trust_notes(study._assessment)
    if study.space.levels and study._strategy.needs_model and not study._results.all_cheap:
        agreed = study.levels().correlation.iloc[:-1].dropna()
        for level, value in agreed.items():
            notes.append(f"The level {level} has a correlation of {value:.3f} with the last.")
    warped = [formula for name, formula in study.warps.items() if formula != name]
    return notes + [f"The model is of {' and '.join(warped)}."] * bool(warped)


def curve_notes(study: StudyView) -> list[str]:
    """The runs that the model of a curve leaves out, and the span that it keeps to."""
    notes, observed = [], study._assessment.results.observed
    for name, own in (observed.sources or {}).items():
        told = study.curves(name) if own.shape and name not in derived_by(study.goal).axes else []
        given = (
            observed.failed.new_tensor([curve is not None for curve in told]) & ~observed.failed[0]
            if told
            else None
        )
        if given is not None and (gaps := int((given & ~own.whole[0]).sum())):
            notes.append(f"The model of {name} leaves out {gaps} runs with gaps or a short axis.")
        spans = [np.ptp(c.axis) for c in told if c is not None and c.axis is not None]
        if own.axis is not None and spans and np.ptp(own.axis) < 0.999 * max(spans):
            ends = " to ".join(map(figure, (own.axis.min(), own.axis.max())))
            notes.append(f"{name} is modelled from {ends}, which its runs have in common.")
    return notes


def check_notes(study: StudyView) -> list[str]:
    """How the samples were left out to judge the model, if not one by one."""
    return [*filter(None, [study.diagnose().method])]


def accuracy(answer: Answer, outputs: Iterable[str]) -> Listing:
    """A table of the leave-one-out results of these `outputs`."""
    rows = []
    for name in outputs:
        found = answer.study.diagnose(name)
        rmse, noise = (
            answer.with_unit(name, f"{own:.3g}") for own in (found.rmse, found.noise_std)
        )
        rows.append([name, rmse, f"{found.q2:.4f}", f"{found.coverage:.0%}", noise])
    header = ["Output", "Leave-one-out RMSE", "Q²", "In their 95% interval", "Noise std"]
    return Listing(header, rows)


def card(study: Findings) -> str:
    """The summary and the latest samples, as HTML for a notebook."""
    lines = "<br>".join(map(html.escape, summary(study).splitlines()))
    latest = study.to_frame().tail(5).iloc[:, :-3].to_html(max_cols=14, border=0)
    return f"<p><b>Study: {html.escape(study._answer.question())}</b><br>{lines}</p>{latest}"
