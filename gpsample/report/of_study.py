"""The page of a study: the answer first, and then the reasons to believe it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from gpsample.analysis import pictures, summaries
from gpsample.analysis.summaries import shown
from gpsample.core.errors import GpsampleError
from gpsample.question.constraints import between
from gpsample.question.goals import Approximate, OptimumGoal, Pareto, RegionGoal
from gpsample.question.inputs import Choice, described
from gpsample.report.blocks import Grid, Picture, Section
from gpsample.study.study import Study

_MOST_OUTPUTS, _MOST_PARTS, _MOST_SLICES, _MOST_ROWS, _MOST_COLUMNS = 4, 8, 6, 200, 8


def contents(study: Study) -> tuple[str, list[Section]]:
    """The title and the sections. Those that need a model wait until there can be one."""
    answer = Section("Answer", [" ".join(summaries.summary(study, with_design=False).splitlines())])
    if waiting := len(study.pending):
        answer.text.append(f"The study is unfinished, with {waiting} pending.")
    sections = [answer]
    if isinstance(study.goal, Pareto) and study.best is not None:
        answer.pictures += _front(study)
        sections.append(_front_designs(study))
    if study.y.isfinite().any():
        sections.append(progress := Section("Progress", pictures=[*_progress(study)]))
        if isinstance(study.goal, OptimumGoal):
            answer.grids += _best_designs(study)
        if study.space.levels and not study.all_cheap:
            sections.append(_fidelities(study))
        answer.warnings += filter(None, [study.doubt_of_gradients()])
    if _can_model(study):
        first = study.outputs if isinstance(study.goal, Pareto) else []
        outputs = [
            name for name in dict.fromkeys([*first, *study.models]) if name not in study.cheap
        ]
        outputs = outputs[: max(_MOST_OUTPUTS, len(first))]
        for name in outputs:
            doubts = study.diagnose(name).doubts()
            answer.warnings += [f"Do not rely on the model of {name}: {why}." for why in doubts]
        if isinstance(study.goal, RegionGoal):
            _add_region(study, answer)
        if isinstance(study.goal, Approximate):
            answer.grids.append(_accuracy(study, study.outputs))
            progress.pictures.append(Picture.of(pictures.learning_curve, study))
        sections += [*_surrogate(study, outputs), *_checks(study, outputs)]
    title = summaries.question(study)
    return title[0].upper() + title[1:], [*sections, _failures(study), _settings(study)]


def _can_model(study: Study) -> bool:
    try:
        return not study.all_cheap and len(study.diagnose().y) > 2
    except GpsampleError:
        return False


def _progress(study: Study) -> Iterator[Picture]:
    yield Picture.of(pictures.progress, study)
    if len(study.space.free) > 2:
        yield Picture.of(pictures.samples, study)


def _fidelities(study: Study) -> Section:
    header = ["Level", "Runs", "Cost", "Share of the cost", "Correlation", "RMS difference"]
    rows = [
        [
            str(name),
            str(runs),
            f"{cost:.4g}",
            f"{share:.0%}",
            *(f"{f:.3g}".replace("nan", "") for f in agreed),
        ]
        for name, runs, cost, share, *agreed in study.levels().itertuples()
    ]
    words = (
        "Cost is in runs of the last level. The model compares each level with that over the space."
    )
    drawn = [Picture.of(pictures.spending, study)]
    if study.y[study.at_last_level].isfinite().any():
        drawn.append(Picture.of(pictures.agreement, study))
    return Section("Fidelities", [words], grids=[Grid(header, rows)], pictures=drawn)


def _front(study: Study) -> Iterator[Picture]:
    yield Picture.of(pictures.front, study)
    yield Picture.of(pictures.along_front, study)
    pairs = [*itertools.combinations(study.outputs, 2)]
    for pair in pairs if len(study.outputs) in (3, 4) else ():
        yield Picture.of(pictures.front, study, pair)


def _front_designs(study: Study) -> Section:
    front, found, best = study.front, study.trade_off, study.best
    assert best is not None
    columns = {"Balanced sample": study.space.point(best.x) | best.outputs}
    if _can_model(study) and (own := study.recommend()) is not None:
        expected = {name: f"≈ {value:.6g}" for name, value in own.outputs.items()}
        for name, model in study.models.items():
            expected[name] += f" ± {model.predict(own.x).std.item():.2g}"
        columns["Balanced by the model"] = study.space.point(own.x) | expected
    records = front.to_dict("records")
    for name, row in zip(study.outputs, found.losses[:, found.rows].argmin(-1), strict=True):
        columns[f"Best {name}"] = records[row]
    shared = [name for name in front if all(name in column for column in columns.values())]
    designs = _designs(study, {k: {str(n): v[str(n)] for n in shared} for k, v in columns.items()})
    names = [*study.outputs, *study.space.names[:_MOST_COLUMNS]]
    rows = [
        [str(row + 1), *(shown(record[name]) for name in names)]
        for row, record in zip(front.index, records[:_MOST_ROWS], strict=False)
    ]
    words = "A balanced design is the one whose worst objective is nearest to the front's best."
    table = Grid(["Sample on the front", *map(study.label, names)], rows)
    return Section("Designs", [words], grids=[designs, table])


def _best_designs(study: Study) -> list[Grid]:
    """The model's best design if the results are noisy, and then the best sample."""
    grids = []
    if (own := summaries.recommended(study)) is not None:
        expected = {name: f"≈ {value:.4g}" for name, value in own.outputs.items()}
        expected[study.output] = f"{own.y:.4g} ± {own.std:.2g}"
        grids.append(_designs(study, {"Recommended design": study.space.point(own.x) | expected}))
    if (best := study.best) is not None:
        label = "Best design" if own is None else "Luckiest sample"
        grids.append(_designs(study, {label: study.space.point(best.x) | best.outputs}))
    return grids


def _designs(study: Study, columns: Mapping[str, Mapping[str, Any]]) -> Grid:
    names = [*next(iter(columns.values()))]
    rows = [[study.label(n), *(shown(column[n]) for column in columns.values())] for n in names]
    notes = {name: between(name, *limits) for name, limits in study.bounds.items()}
    if "Best design" in columns and notes:
        notes |= {name: f"{notes[name]}, which is tight" for name in study.tight}
        rows = [[*row, notes.get(name, "")] for name, row in zip(names, rows, strict=True)]
        return Grid(["", *columns, "Constraint"], rows)
    return Grid(["", *columns], rows)


def _add_region(study: Study, answer: Section) -> None:
    region = study.region()
    parts = region.parts
    answer.text.append(summaries.filled(study) + " Here is a design from each." * bool(parts))

    def column(design: Tensor, volume: float, samples: int) -> dict[str, Any]:
        expected = {n: study.models[n].predict_mean(design).item() for n in study.outputs}
        about = {
            f"Share of the {summaries.whole(study)}": f"{100 * volume:.3g}%",
            "Samples in it": samples,
        }
        about["Chance of the design being in it"] = f"{region.probability(design).item():.0%}"
        return about | study.space.point(design) | {n: f"≈ {y:.4g}" for n, y in expected.items()}

    if parts:
        numbered = enumerate(parts[:_MOST_PARTS], 1)
        columns = {f"Part {i}": column(p.design, p.volume, p.samples) for i, p in numbered}
        answer.grids.append(_designs(study, columns))


def _accuracy(study: Study, outputs: Iterable[str]) -> Grid:
    found = {study.label(name): study.diagnose(name) for name in outputs}
    rows = [
        [label, f"{d.rmse:.3g}", f"{d.q2:.4f}", f"{d.coverage:.0%}", f"{d.noise_std:.3g}"]
        for label, d in found.items()
    ]
    return Grid(["Output", "Leave-one-out RMSE", "Q²", "In their 95% interval", "Noise std"], rows)


def _surrogate(study: Study, outputs: list[str]) -> Iterator[Section]:
    leading = pictures.leading_inputs(study)
    # A map is smooth only along numbers, so choices come last.
    mapped = sorted(leading, key=lambda name: isinstance(study.space.inputs[name], Choice))[:3]
    draws = [pictures.surrogate, pictures.uncertainty]
    draws += [pictures.criterion] * (study.criterion(study.x[:1]) is not None)
    model = Section("Surrogate", pictures=[Picture.of(draw, study, mapped[:2]) for draw in draws])
    for name in (name for name in outputs if name != study.output):
        model.pictures.append(Picture.of(pictures.surrogate, study, mapped[:2], output=name))
    yield model
    if len(leading) > 2:
        held = study.space.point(pictures.anchor(study))
        point = summaries.listed({name: held[name] for name in leading[:12]})
        mixture = " The other inputs of a mixture take up the difference." if study.mixes else ""
        model.text.append(
            f"These are cuts through the sample {point}{', …' * (len(leading) > 12)}. All samples "
            f"are drawn, though most lie off the cut.{mixture}"
        )
        cuts = [*leading[:_MOST_SLICES], *[*itertools.combinations(mapped, 2)][1:]]
        drawn = [Picture.of(pictures.surrogate, study, inputs) for inputs in cuts]
        yield Section("Slices and pairs of the important inputs", pictures=drawn)


def _checks(study: Study, outputs: list[str]) -> Iterator[Section]:
    draws = pictures.leave_one_out, pictures.calibration
    drawn = [Picture.of(draw, study, name) for name in outputs for draw in draws]
    words = "Each result is predicted from the others. Q² is the share of the variance predicted."
    yield Section("Model checks", [words], grids=[_accuracy(study, outputs)], pictures=drawn)
    if len(study.space.free) > 1:
        words = "Sobol indices of the prediction, with the inputs spread evenly over their ranges."
        drawn = [Picture.of(pictures.importance, study, name) for name in outputs]
        yield Section("Importance", [words], pictures=drawn)


def _failures(study: Study) -> Section:
    x, errors = study.x, [*study.errors.items()]
    rows = [
        [str(row + 1), summaries.listed(study.space.point(x[row]))[:300], error[:1000]]
        for row, error in errors[:_MOST_ROWS]
    ]
    words = f"{len(errors)} of {len(study)} runs failed." if errors else "No run has failed."
    return Section(
        "Failures", [words], grids=[Grid(["Sample", "Inputs", "Cause"], rows)] * bool(rows)
    )


def _settings(study: Study) -> Section:
    goal = summaries.question(study) if isinstance(study.goal, Pareto) else _described(study.goal)
    rows = [("Goal", goal), ("Strategy", _described(study.strategy))]
    rows += [("Reference", f"{k} = {v:g}") for k, v in getattr(study.goal, "reference", ())]
    rows += [("Constraint", str(constraint)) for constraint in study.constraints]
    rows += [("Seed", str(study.seed)), ("Device", str(study.device))]
    if study.candidates is not None:
        rows.append(("Candidates", f"{len(study.candidates):,} listed"))
    rows += [(study.label(name), described(entry)) for name, entry in study.space.inputs.items()]
    return Section("Settings", grids=[Grid(["Setting", "Value"], rows)])


def _described(value: Any) -> str:
    """A dataclass with only the fields that are not at their defaults, or a function's name."""
    if isinstance(value, tuple):
        return ", ".join(map(_described, value))
    if not is_dataclass(value):
        return getattr(getattr(value, "func", value), "__name__", str(value))
    own = ((f.name, getattr(value, f.name), f.default) for f in fields(value))
    changed = (f"{name}={_described(given)}" for name, given, usual in own if given != usual)
    return f"{type(value).__name__}({', '.join(changed)})"
