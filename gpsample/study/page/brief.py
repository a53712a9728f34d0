"""The first screen of a study's page, for someone who did not run it."""

from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.study.analysis import cuts, pictures
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.baseline import against_baseline
from gpsample.study.analysis.words import in_words

_MOST_INPUTS = 8  # in a table of designs
_MANY_FAILURES = 0.2  # of the runs


def first_screen(answer: Answer, headline: Section, outputs: list[str]) -> list[Section]:
    """Return the sections of the first screen: the answer, the baseline, trust, and next steps.

    Args:
        headline: The section with the answer. It gains a picture, and its tables are cut short.
        outputs: Those whose models are checked.
    """
    study = answer.study
    if not study.y.isfinite().any():
        return [headline]
    draw = answer.pictures().get("brief", pictures.progress)
    headline.pictures = [Picture.of(draw, study)]
    if len(study.space.inputs) > _MOST_INPUTS and headline.tables:
        leading = cuts.leading_inputs(study) if outputs else study.space.names
        minor = set(study.space.names) - set(leading[:_MOST_INPUTS])
        headline.tables = [_without(table, minor) for table in headline.tables]

    baseline = Section("Beside the baseline", against_baseline(answer))
    steps = Section("What to do next", _next_steps(answer))
    others = [baseline, _trust(answer, outputs), steps]
    return [headline, *(section for section in others if section.text or section.warnings)]


def _without(table: Listing, inputs: set[str]) -> Listing:
    """The `table` with one row in place of those of some `inputs`, if that makes it shorter."""
    rows = [row for row in table.rows if row[0] not in inputs]
    left_out = len(table.rows) - len(rows)
    if left_out < 2:
        return table
    blanks = [""] * (len(table.header) - 1)
    return Listing(table.header, [*rows, [f"and {left_out} more inputs", *blanks]])


def _trust(answer: Answer, outputs: list[str]) -> Section:
    """The section on what the answer rests on, and on how well the `outputs` are predicted."""
    study = answer.study
    section = Section("How far to trust it", [*answer.grounds(), *answer.doubts()])
    errors = []
    for name in outputs:
        diagnosis = study.diagnose(name)
        median_error = (diagnosis.predicted - diagnosis.y).abs().median().item()
        rounded = float(f"{median_error:.2g}")
        errors.append(f"{answer.shown(name, rounded)} in {name}")
        for reason in diagnosis.doubts():
            section.warnings.append(f"Do not rely on the model of {name}: {reason}.")
    if errors:
        section.text.append(
            f"When a run is predicted from the others, the median error is {in_words(errors)}."
        )
    section.text += answer.jump_notes()
    section.text += answer.failure_notes()
    section.warnings += filter(None, [study.doubt_of_gradients(), *study.caveats])
    return section


def _next_steps(answer: Answer) -> list[str]:
    study = answer.study
    steps = []
    if len(study.pending):
        steps.append(f"Wait for the {len(study.pending)} pending runs.")
    if len(study.errors) > _MANY_FAILURES * len(study):
        steps.append(f"Find out why {len(study.errors)} of the {len(study)} runs failed.")
    return steps + answer.next_steps()
