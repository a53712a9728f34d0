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

_MOST_OUTPUTS, _MOST_SLICES, _MOST_ROWS = 4, 4, 200


def contents(study: Study, brief: bool = False) -> Page:
    """The page, with no details if it is `brief`. What needs a model waits until there is one."""
    own, answer, progress = (
        replace(study._answer, for_page=True),
        Section("Answer"),
        _progress(study),
    )
    of_goal = list[Section]()
    if study.y.isfinite().any():
        answer.text += own.sentences(with_design=False)
        of_goal = own.report(answer, progress)
    answer.text = answer.text or [" ".join(summaries.counts(study))]
    tables, outputs, question = answer.tables, _modelled(study), own.question()
    first = first_screen(own, answer, outputs)
    whole = [Section("The answer in full", tables=tables)] * (tables != answer.tables)
    details = [] if brief else [*_details(study, own, [*whole, *of_goal], progress, outputs)]
    runs = f"{len(study)} runs" + f", and {len(study.pending)} pending" * bool(len(study.pending))
    byline = [runs, *([study._path.resolve().parent.name] if study._path else [])]
    return Page(question[0].upper() + question[1:], byline, first, details)


def _details(
    study: Study, own: Answer, of_goal: list[Section], progress: Section, outputs: list[str]
) -> Iterator[Section]:
    if own.assessment.has_model and study.y.isfinite().sum() > 2:
        yield _profiler(study, own, outputs)
    yield from of_goal
    if study.y.isfinite().any():
        # The first screen has the results in order, unless the goal has a picture of its own.
        draws = [pictures.progress] * ("brief" in own.pictures())
        draws += [pictures.samples] * (len(study.space.free) > 2)
        progress.pictures[:0] = [Picture.of(draw, study) for draw in draws]
        on_first_screen = own.jump_notes()
        progress.text += [k for k in summaries.model_notes(study) if k not in on_first_screen]
        yield progress
        if study.space.levels and not study._results.all_cheap:
            yield _fidelities(study)
    if outputs:
        yield _surrogate(study, outputs)
        yield from _checks(own, outputs)
    yield _failures(own)
    yield _settings(study, own)


def _modelled(study: Study) -> list[str]:
    if not study._assessment.can_diagnose:
        return []
    return study._answer.modelled()[: max(_MOST_OUTPUTS, len(study.goal.senses))]


def _progress(study: Study) -> Section:
    stop = [f"Stopped by {study.stop_reason}."] * bool(study.stop_reason)
    return Section("Progress", [" ".join(summaries.counts(study) + stop)])


def _profiler(study: Study, own: Answer, outputs: list[str]) -> Section:
    """The profiler, over the static cuts that stand in for it where scripts do not run."""
    section = Section("Profiler")
    add_profiler(section, study, own)
    leading = cuts.leading_inputs(study) if outputs else []
    if len(leading) > 1:
        held = study.space.point(cuts.anchor(study))
        point = own.listed({name: held[name] for name in leading[:12]})
        mixture = (
            " The other inputs of a mixture take up the difference." if study._results.mixes else ""
        )
        section.text.append(
            f"These are cuts through {point}{', …' * (len(leading) > 12)}.{mixture}"
        )
        section.pictures = [
            Picture.of(pictures.surrogate, study, name) for name in leading[:_MOST_SLICES]
        ]
    section.text += ["The sliders need scripts to be allowed."] * bool(section.script)
    return section


def _fidelities(study: Study) -> Section:
    header = ["Level", "Runs", "Cost", "Share of the cost", "Correlation", "RMS difference"]
    rows = []
    for name, runs, cost, share, *agreed in study.levels().itertuples():
        figures = (f"{figure:.3g}".replace("nan", "") for figure in agreed)
        rows.append([str(name), str(runs), f"{cost:.4g}", f"{share:.0%}", *figures])
    words = (
        "Cost is in runs of the last level. The model compares each level with that over the space."
    )
    drawn = [Picture.of(pictures.spending, study)]
    if study.y[study.at_last_level].isfinite().any():
        drawn.append(Picture.of(pictures.agreement, study))
    return Section("Fidelities", [words], tables=[Listing(header, rows)], pictures=drawn)


def _surrogate(study: Study, outputs: list[str]) -> Section:
    leading = cuts.leading_inputs(study)
    # A map is smooth only along numbers, so choices come last.
    mapped = sorted(leading, key=lambda name: isinstance(study.space.inputs[name], Choice))[:2]
    draws = [pictures.surrogate, pictures.uncertainty]
    draws += [pictures.criterion] * (study.criterion(study.x[:1]) is not None)
    model = Section("Surrogate", pictures=[Picture.of(draw, study, mapped) for draw in draws])
    assessment = study._assessment
    for name in outputs:
        if assessment.is_curve(name):
            model.pictures.insert(0, Picture.of(pictures.curves, study, name))
        elif name != study.output and name in assessment.of_numbers:
            model.pictures.append(Picture.of(pictures.surrogate, study, mapped, output=name))
    if len(leading) > 2:
        model.text.append("The maps are cuts, and samples fade with their distance from them.")
    return model


def _checks(own: Answer, outputs: list[str]) -> Iterator[Section]:
    study = own.study
    draws = pictures.leave_one_out, pictures.calibration
    drawn = [Picture.of(draw, study, name) for name in outputs for draw in draws]
    words = "Each result is predicted from the others. Q² is the share of the variance predicted."
    table = summaries.accuracy(own, outputs)
    notes = [words, *summaries.check_notes(study)]
    if any(study.diagnose(name).may_be_misfit for name in outputs):
        notes.append("Without repeated runs, the noise cannot be told from the model's misfit.")
    yield Section("Model checks", notes, tables=[table], pictures=drawn)
    if len(study.space.free) > 1:
        words = "Sobol indices of the prediction, with the inputs spread evenly over their ranges."
        drawn = [Picture.of(pictures.importance, study, name) for name in outputs]
        yield Section("Importance", [words], pictures=drawn)


def _failures(own: Answer) -> Section:
    study = own.study
    x, errors = study.x, [*study.errors.items()]
    rows = [
        [str(row + 1), own.listed(study.space.point(x[row]))[:300], error[:1000]]
        for row, error in errors[:_MOST_ROWS]
    ]
    words = f"{len(errors)} of {len(study)} runs failed." if errors else "No run has failed."
    table = Listing(["Sample", "Inputs", "Cause"], rows)
    return Section("Failures", [words], tables=[table] * bool(rows))


def _settings(study: Study, own: Answer) -> Section:
    rows = own.settings()
    rows.insert(1, ("Strategy", setting(study._strategy)))
    rows = [(name, scrubbed(text)) for name, text in rows]
    rows += [("Constraint", str(constraint)) for constraint in study._constraints]
    rows += [("Seed", str(study._seed)), ("Device", str(study.device))]
    if study._candidates is not None:
        rows.append(("Candidates", f"{len(study._candidates):,} listed"))
    rows += [
        (name, described(entry, partial(own.with_unit, name)))
        for name, entry in study.space.inputs.items()
    ]
    return Section("Settings", tables=[Listing(["Setting", "Value"], rows)])
