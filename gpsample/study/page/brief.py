"""The first screen of a study's page, for someone who did not run it."""

from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis import cuts, pictures, summaries
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.baseline import against_baseline

_MOST_INPUTS = 8
_MANY_FAILURES = 0.2  # of the runs


def first_screen(own: Answer, answer: Section, outputs: list[str]) -> list[Section]:
    """The `answer` with its picture; the baseline; trust in the models of `outputs`; next steps."""
    study = own.study
    if not study.y.isfinite().any():
        return [answer]
    answer.pictures = [Picture.of(own.pictures().get("brief", pictures.progress), study)]
    if len(study.space.inputs) > _MOST_INPUTS and answer.tables:
        leading = cuts.leading_inputs(study) if outputs else study.space.names
        others = {*study.space.names} - {*leading[:_MOST_INPUTS]}
        answer.tables = [_without(table, others) for table in answer.tables]
    baseline = Section("Beside the baseline", against_baseline(own))
    steps = Section("What to do next", _next_steps(own))
    return [answer, *(s for s in (baseline, _trust(own, outputs), steps) if s.text or s.warnings)]


def _without(table: Listing, inputs: set[str]) -> Listing:
    rows = [row for row in table.rows if row[0] not in inputs]
    if (left_out := len(table.rows) - len(rows)) < 2:
        return table
    return Listing(
        table.header, [*rows, [f"and {left_out} more inputs", *[""] * (len(table.header) - 1)]]
    )


def _trust(own: Answer, outputs: list[str]) -> Section:
    study, section = own.study, Section("How far to trust it", [*own.grounds(), *own.doubts()])
    errors = []
    for name in outputs:
        found = study.diagnose(name)
        typical = (found.predicted - found.y).abs().median().item()
        errors.append(f"{own.shown(name, float(f'{typical:.2g}'))} in {name}")
        section.warnings += [
            f"Do not rely on the model of {name}: {why}." for why in found.doubts()
        ]
    if errors:
        listed = summaries.in_words(errors)
        section.text.append(
            f"When a run is predicted from the others, the median error is {listed}."
        )
    section.text += own.jump_notes()
    section.text += own.failure_notes()
    section.warnings += filter(None, [study.doubt_of_gradients(), *study.caveats])
    return section


def _next_steps(own: Answer) -> list[str]:
    study = own.study
    steps = [f"Wait for the {len(study.pending)} pending runs."] * bool(len(study.pending))
    if len(study.errors) > _MANY_FAILURES * len(study):
        steps.append(f"Find out why {len(study.errors)} of the {len(study)} runs failed.")
    return steps + own.next_steps()
