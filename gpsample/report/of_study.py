"""The page of a study: the answer first, and then the reasons to believe it."""

import contextlib
import itertools
from collections.abc import Iterator

from gpsample.analysis import fit_pictures, pictures, summaries
from gpsample.analysis.blocks import Listing, Picture, Section
from gpsample.analysis.words import setting
from gpsample.core import GpsampleError
from gpsample.question.inputs import Choice, described
from gpsample.study.study import Study

_MOST_OUTPUTS, _MOST_SLICES, _MOST_ROWS = 4, 6, 200


def contents(study: Study) -> tuple[str, list[Section]]:
    """The title and the sections. Those that need a model wait until there can be one."""
    answer = Section("Answer", [" ".join(summaries.summary(study, with_design=False).splitlines())])
    if waiting := len(study.pending):
        answer.text.append(f"The study is unfinished, with {waiting} pending.")
    own, sections, progress = study.answer, [answer], Section("Progress")
    if study.y.isfinite().any():
        progress.pictures += _progress(study)
        sections += [*own.report(answer, progress), progress]
        if study.space.levels and not study.all_cheap:
            sections.append(_fidelities(study))
        answer.warnings += filter(None, [study.doubt_of_gradients()])
    if study.y.isfinite().sum() > 2 and (outputs := _modelled(study)):
        for name in outputs:
            doubts = study.diagnose(name).doubts()
            answer.warnings += [f"Do not rely on the model of {name}: {why}." for why in doubts]
        sections += [*_surrogate(study, outputs), *_checks(study, outputs)]
    title = own.question()
    return title[0].upper() + title[1:], [*sections, _failures(study), _settings(study)]


def _modelled(study: Study) -> list[str]:
    with contextlib.suppress(GpsampleError):  # too few results
        if (outputs := study.answer.modelled()) and study.answer.assessment.can_diagnose:
            return outputs[: max(_MOST_OUTPUTS, len(study.goal.senses))]
    return []


def _progress(study: Study) -> Iterator[Picture]:
    yield Picture.of(pictures.progress, study)
    if len(study.space.free) > 2:
        yield Picture.of(pictures.samples, study)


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


def _surrogate(study: Study, outputs: list[str]) -> Iterator[Section]:
    leading = pictures.leading_inputs(study)
    # A map is smooth only along numbers, so choices come last.
    mapped = sorted(leading, key=lambda name: isinstance(study.space.inputs[name], Choice))[:3]
    draws = [pictures.surrogate, pictures.uncertainty]
    draws += [pictures.criterion] * (study.criterion(study.x[:1]) is not None)
    model = Section("Surrogate", pictures=[Picture.of(draw, study, mapped[:2]) for draw in draws])
    assessment = study.answer.assessment
    for name in outputs:
        if assessment.is_curve(name):
            model.pictures.insert(0, Picture.of(fit_pictures.curves, study, name))
        elif name != study.output and name in assessment.of_numbers:
            model.pictures.append(Picture.of(pictures.surrogate, study, mapped[:2], output=name))
    yield model
    if len(leading) > 2:
        held = study.space.point(pictures.anchor(study))
        point = study.answer.listed({name: held[name] for name in leading[:12]})
        mixture = " The other inputs of a mixture take up the difference." if study.mixes else ""
        model.text.append(
            f"These are cuts through the point {point}{', …' * (len(leading) > 12)}. All samples "
            f"are drawn, though most lie off the cut.{mixture}"
        )
        cuts = [*leading[:_MOST_SLICES], *[*itertools.combinations(mapped, 2)][1:]]
        drawn = [Picture.of(pictures.surrogate, study, inputs) for inputs in cuts]
        yield Section("Slices and pairs of the important inputs", pictures=drawn)


def _checks(study: Study, outputs: list[str]) -> Iterator[Section]:
    draws = pictures.leave_one_out, pictures.calibration
    drawn = [Picture.of(draw, study, name) for name in outputs for draw in draws]
    words = "Each result is predicted from the others. Q² is the share of the variance predicted."
    table = summaries.accuracy(study, outputs)
    notes = [words, *summaries.check_notes(study)]
    if any(study.diagnose(name).may_be_misfit for name in outputs):
        notes.append("Without repeated runs, the noise cannot be told from the model's misfit.")
    yield Section("Model checks", notes, tables=[table], pictures=drawn)
    if len(study.space.free) > 1:
        words = "Sobol indices of the prediction, with the inputs spread evenly over their ranges."
        drawn = [Picture.of(pictures.importance, study, name) for name in outputs]
        yield Section("Importance", [words], pictures=drawn)


def _failures(study: Study) -> Section:
    x, errors = study.x, [*study.errors.items()]
    rows = [
        [str(row + 1), study.answer.listed(study.space.point(x[row]))[:300], error[:1000]]
        for row, error in errors[:_MOST_ROWS]
    ]
    words = f"{len(errors)} of {len(study)} runs failed." if errors else "No run has failed."
    table = Listing(["Sample", "Inputs", "Cause"], rows)
    return Section("Failures", [words], tables=[table] * bool(rows))


def _settings(study: Study) -> Section:
    rows = study.answer.settings()
    rows.insert(1, ("Strategy", setting(study.strategy)))
    rows += [("Constraint", str(constraint)) for constraint in study.constraints]
    rows += [("Seed", str(study.seed)), ("Device", str(study.device))]
    if study.candidates is not None:
        rows.append(("Candidates", f"{len(study.candidates):,} listed"))
    rows += [(study.label(name), described(entry)) for name, entry in study.space.inputs.items()]
    return Section("Settings", tables=[Listing(["Setting", "Value"], rows)])
