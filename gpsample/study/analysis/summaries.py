"""A study in words."""

import html
from collections.abc import Iterable

from gpsample.core import figure
from gpsample.io.page.blocks import Listing
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.baseline import against_baseline
from gpsample.study.analysis.curve_checks import curve_notes
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.related import trust_notes
from gpsample.study.analysis.view import StudyView

# The part of a study's frame that a notebook shows.
_CARD_ROWS = 5
_CARD_COLUMNS = 14


def summary(study: Findings) -> str:
    """Return lines on the samples, the goal's answer, and what the model does to the results."""
    sizes = counts(study)
    if study.y.isnan().all():
        return sizes[0]
    answer = study._answer
    lines = [
        *sizes,
        *answer.sentences(with_design=True),
        *against_baseline(answer),
        *answer.doubts(),
        *answer.failure_notes(),
        *model_notes(study),
        *study.caveats,
        *stop_notes(study),
    ]
    return "\n".join(lines)


def counts(study: StudyView) -> list[str]:
    """Return sentences on how many samples there are, and how many failed or are feasible."""
    samples = _count_of_samples(study)
    if study.y.isnan().all():
        return [f"{samples}; there is no result yet."]
    lines = [f"{samples}.", *_spending(study)]
    if study.window:
        lines.append(f"The model predicts from a moving window of {study.window} samples.")
    outside = int((~study.within_bounds).sum())
    if outside:
        lines.append(f"{outside} lie outside the present bounds, and only inform the model.")
    if study._constraints:
        feasible = int(study.feasible.sum())
        lines.append(f"{feasible} are feasible." if feasible else "No feasible point was found.")
    return lines


def stop_notes(study: StudyView) -> list[str]:
    """Return a sentence on why the last run ended, if one has."""
    return [f"Stopped by {study.stop_reason}."] if study.stop_reason else []


def model_notes(study: Findings) -> list[str]:
    """Return sentences on what the models leave out of the results, and make of the rest."""
    results = study._results
    notes = [*_penalty_notes(study), *results.code_warnings.values()]
    if results.wrong_gradients:
        notes.append(results.wrong_gradients)
    notes += study._answer.jump_notes()
    notes += curve_notes(results)
    notes += trust_notes(study._assessment)
    notes += _level_notes(study)
    warped = [formula for name, formula in study.warps.items() if formula != name]
    if warped:
        notes.append(f"The model is of {' and '.join(warped)}.")
    return notes


def check_notes(study: StudyView) -> list[str]:
    """Return how the samples were left out to judge the model, if not one by one."""
    method = study.diagnose().method
    return [method] if method else []


def accuracy(answer: Answer, outputs: Iterable[str]) -> Listing:
    """Return a table of the leave-one-out results of these `outputs`."""
    header = ["Output", "Leave-one-out RMSE", "Q²", "In their 95% interval", "Noise std"]
    rows = []
    for name in outputs:
        diagnosis = answer.study.diagnose(name)
        rmse = answer.with_unit(name, f"{diagnosis.rmse:.3g}")
        noise = answer.with_unit(name, f"{diagnosis.noise_std:.3g}")
        rows.append([name, rmse, f"{diagnosis.q2:.4f}", f"{diagnosis.coverage:.0%}", noise])
    return Listing(header, rows)


def card(study: Findings) -> str:
    """Return the summary and the latest samples, as HTML for a notebook."""
    lines = "<br>".join(html.escape(line) for line in summary(study).splitlines())
    latest = study.to_frame().tail(_CARD_ROWS).iloc[:, :-3]  # without the timings and the error
    table = latest.to_html(max_cols=_CARD_COLUMNS, border=0)
    return f"<p><b>Study: {html.escape(study._answer.question())}</b><br>{lines}</p>{table}"


def _count_of_samples(study: StudyView) -> str:
    """Such as "20 samples, of which 2 failed"."""
    faults = []
    if study.errors:
        faults.append(f"{len(study.errors)} failed")
    if study.partial:
        faults.append(f"{len(study.partial)} lack some outputs")
    words = f"{len(study.y)} samples"
    return f"{words}, of which {' and '.join(faults)}" if faults else words


def _spending(study: StudyView) -> list[str]:
    """A sentence on the runs of each level of fidelity, and their cost."""
    if not study.space.levels:
        return []
    levels = study.space.level_of(study.x)
    runs = ", ".join(
        f"{int((levels == level).sum())} at level {name}"
        for level, name in enumerate(study.space.levels)
    )
    return [f"There are {runs}, which cost as much as {study.cost:.4g} at the last."]


def _penalty_notes(study: StudyView) -> list[str]:
    """Sentences on the results that are so bad that they count as failed runs."""
    notes = []
    for name, values in study.penalties.items():
        least = figure(values.min().item())
        most = figure(values.max().item())
        size = least if least == most else f"{least} to {most}"
        notes.append(
            f"Penalty values of {name} ({size}, {len(values)} in all) count as failed runs."
        )
    if notes:
        return notes
    crashed = int(study._results.crashed.sum())
    return [f"{crashed} runs gave a penalty value, and are in no answer."] if crashed else []


def _level_notes(study: StudyView) -> list[str]:
    """A sentence for each cheaper level of fidelity, on how it agrees with the last."""
    if not (study.space.levels and study._strategy.needs_model) or study._results.all_cheap:
        return []
    correlations = study.levels().correlation.iloc[:-1].dropna()
    return [
        f"The level {level} has a correlation of {correlation:.3f} with the last."
        for level, correlation in correlations.items()
    ]
