"""The page of a study: the answer first, and then the reasons to believe it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from gpsample.core.scrubbing import scrubbed
from gpsample.io.page.blocks import Listing, Page, Picture, Section
from gpsample.space.descriptions import described
from gpsample.space.inputs import Choice
from gpsample.study.analysis import cuts, pictures, summaries
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.words import setting
from gpsample.study.page.brief import first_screen
from gpsample.study.page.profiler import add_profiler
from gpsample.study.study import Study

_MOST_OUTPUTS = 4  # whose models are drawn and checked, unless there are more objectives
_MOST_CUTS = 4  # that are drawn under the profiler
_MOST_NAMED = 12  # inputs of the point that those go through

# The table of failures: its rows, and the characters in a cell.
_MOST_FAILURES = 200
_LONGEST_INPUTS = 300
_LONGEST_CAUSE = 1000


def contents(study: Study, brief: bool = False) -> Page:
    """Return the page, with no details if it is `brief`. What needs a model waits for one."""
    answer = replace(study._answer, for_page=True)
    headline = Section("Answer")
    progress = Section(
        "Progress", [" ".join(summaries.counts(study) + summaries.stop_notes(study))]
    )
    of_goal: list[Section] = []
    if study.y.isfinite().any():
        headline.text += answer.sentences(with_design=False)
        of_goal = answer.report(headline, progress)
    if not headline.text:
        headline.text = [" ".join(summaries.counts(study))]

    outputs = _checked_outputs(study)
    whole_tables = headline.tables
    first = first_screen(answer, headline, outputs)
    if headline.tables != whole_tables:  # the first screen has left out some inputs
        of_goal = [Section("The answer in full", tables=whole_tables), *of_goal]

    details: list[Section] = []
    if not brief:
        details += _details(study, answer, of_goal=of_goal, progress=progress, outputs=outputs)
    question = answer.question()
    title = question[0].upper() + question[1:]
    return Page(title=title, byline=_byline(study), first=first, details=details)


def _checked_outputs(study: Study) -> list[str]:
    """The outputs whose models the page draws and checks; none until they can be judged."""
    if not study._assessment.can_diagnose:
        return []
    return study._answer.modelled()[: max(_MOST_OUTPUTS, len(study.goal.senses))]


def _byline(study: Study) -> list[str]:
    """The number of runs, and the name of the study's folder if it has one."""
    runs = f"{len(study)} runs"
    if len(study.pending):
        runs += f", and {len(study.pending)} pending"
    if study._path is None:
        return [runs]
    return [runs, study._path.resolve().parent.name]


def _details(
    study: Study, answer: Answer, *, of_goal: list[Section], progress: Section, outputs: list[str]
) -> Iterator[Section]:
    """The sections after the first screen, in their order."""
    if answer.assessment.has_model and study.y.isfinite().sum() > 2:
        yield _profiler(study, answer, outputs)
    yield from of_goal
    if study.y.isfinite().any():
        _complete_progress(progress, study, answer)
        yield progress
        if study.space.levels and not study._results.all_cheap:
            yield _fidelities(study)
    if outputs:
        yield _surrogate(study, outputs)
        yield _model_checks(answer, outputs)
        if len(study.space.free) > 1:
            yield _importance(study, outputs)
    yield _failures(answer)
    yield _settings(study, answer)


def _profiler(study: Study, answer: Answer, outputs: list[str]) -> Section:
    """The profiler, over the static cuts that stand in for it where scripts do not run."""
    section = Section("Profiler")
    add_profiler(section, study, answer)
    leading = cuts.leading_inputs(study) if outputs else []
    if len(leading) > 1:
        anchor = study.space.point(cuts.anchor(study))
        point = answer.listed({name: anchor[name] for name in leading[:_MOST_NAMED]})
        if len(leading) > _MOST_NAMED:
            point += ", …"
        words = f"These are cuts through {point}."
        if study._results.mixes:
            words += " The other inputs of a mixture take up the difference."
        section.text.append(words)
        section.pictures = [
            Picture.of(pictures.surrogate, study, inputs=name) for name in leading[:_MOST_CUTS]
        ]
    if section.script:
        section.text.append("The sliders need scripts to be allowed.")
    return section


def _complete_progress(progress: Section, study: Study, answer: Answer) -> None:
    """Add the pictures and notes that every goal has, where the first screen lacks them."""
    drawn = []
    if "brief" in answer.pictures():  # otherwise this is the first screen's picture
        drawn.append(Picture.of(pictures.progress, study))
    if len(study.space.free) > 2:
        drawn.append(Picture.of(pictures.samples, study))
    progress.pictures = drawn + progress.pictures
    on_first_screen = answer.jump_notes()
    progress.text += [note for note in summaries.model_notes(study) if note not in on_first_screen]


def _fidelities(study: Study) -> Section:
    header = ["Level", "Runs", "Cost", "Share of the cost", "Correlation", "RMS difference"]
    rows = []
    for name, runs, cost, share, *agreement in study.levels().itertuples():
        figures = [f"{figure:.3g}".replace("nan", "") for figure in agreement]
        rows.append([str(name), str(runs), f"{cost:.4g}", f"{share:.0%}", *figures])
    words = (
        "Cost is in runs of the last level. The model compares each level with that over the space."
    )
    drawn = [Picture.of(pictures.spending, study)]
    if study.y[study.at_last_level].isfinite().any():
        drawn.append(Picture.of(pictures.agreement, study))
    return Section("Fidelities", [words], tables=[Listing(header, rows)], pictures=drawn)


def _surrogate(study: Study, outputs: list[str]) -> Section:
    """Maps of the models of the `outputs`, over the two inputs that matter most."""
    leading = cuts.leading_inputs(study)
    # A map is smooth only along numbers, so choices come last.
    mapped = sorted(leading, key=lambda name: isinstance(study.space.inputs[name], Choice))[:2]
    draws = [pictures.surrogate, pictures.uncertainty]
    has_criterion = study.criterion(study.x[:1]) is not None
    if has_criterion:
        draws.append(pictures.criterion)
    drawn = [Picture.of(draw, study, inputs=mapped) for draw in draws]

    assessment = study._assessment
    for name in outputs:
        if assessment.is_curve(name):
            drawn.insert(0, Picture.of(pictures.curves, study, output=name))
        elif name != study.output and name in assessment.of_numbers:
            drawn.append(Picture.of(pictures.surrogate, study, inputs=mapped, output=name))
    section = Section("Surrogate", pictures=drawn)
    if len(leading) > 2:
        section.text.append("The maps are cuts, and samples fade with their distance from them.")
    return section


def _model_checks(answer: Answer, outputs: list[str]) -> Section:
    study = answer.study
    drawn = []
    for name in outputs:
        drawn.append(Picture.of(pictures.leave_one_out, study, output=name))
        drawn.append(Picture.of(pictures.calibration, study, output=name))
    notes = [
        "Each result is predicted from the others. Q² is the share of the variance predicted.",
        *summaries.check_notes(study),
    ]
    if any(study.diagnose(name).may_be_misfit for name in outputs):
        notes.append("Without repeated runs, the noise cannot be told from the model's misfit.")
    table = summaries.accuracy(answer, outputs)
    return Section("Model checks", notes, tables=[table], pictures=drawn)


def _importance(study: Study, outputs: list[str]) -> Section:
    words = "Sobol indices of the prediction, with the inputs spread evenly over their ranges."
    drawn = [Picture.of(pictures.importance, study, output=name) for name in outputs]
    return Section("Importance", [words], pictures=drawn)


def _failures(answer: Answer) -> Section:
    study = answer.study
    errors = list(study.errors.items())
    if not errors:
        return Section("Failures", ["No run has failed."])
    x = study.x
    rows = []
    for row, cause in errors[:_MOST_FAILURES]:
        inputs = answer.listed(study.space.point(x[row]))
        rows.append([str(row + 1), inputs[:_LONGEST_INPUTS], cause[:_LONGEST_CAUSE]])
    table = Listing(["Sample", "Inputs", "Cause"], rows)
    return Section("Failures", [f"{len(errors)} of {len(study)} runs failed."], tables=[table])


def _settings(study: Study, answer: Answer) -> Section:
    rows = answer.settings()
    rows.insert(1, ("Strategy", setting(study._strategy)))
    rows = [(name, scrubbed(text)) for name, text in rows]
    rows += [("Constraint", str(constraint)) for constraint in study._constraints]
    rows += [("Seed", str(study._seed)), ("Device", str(study.device))]
    if study._candidates is not None:
        rows.append(("Candidates", f"{len(study._candidates):,} listed"))
    rows += [
        (name, described(entry, partial(answer.with_unit, name)))
        for name, entry in study.space.inputs.items()
    ]
    return Section("Settings", tables=[Listing(["Setting", "Value"], rows)])
