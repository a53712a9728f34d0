"""What the page's profiler needs, as JSON: the exported predictor, the inputs and the samples."""

import base64
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpsample.core import InputError
from gpsample.core.names import parts_of
from gpsample.core.prefixes import PREFIXED, PREFIXES
from gpsample.io.export.description import Description, Predicted
from gpsample.io.export.graph import Program
from gpsample.io.page.blocks import Section
from gpsample.io.plots.style import thinned
from gpsample.space.inputs import Choice, Input, Levels
from gpsample.study.analysis import cuts, marks
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.exporting import original_of_study
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.summaries import in_words

_MOST_NUMBERS = 500_000  # which take 5 MB of the page
_MOST_CUTS, _MOST_VALUES, _MOST_SAMPLES = 12, 40, 1000


def add_profiler(section: Section, study: Findings, answer: Answer) -> None:
    """Give `section` the profiler of a study, or the reason that there is none."""
    try:
        description, notes = _described(study)
    except InputError as reason:
        section.text.append(f"There are no sliders. {reason}")
        return
    outputs = description.outputs
    shown = description.quantities
    predictions = description.nodes(*shown)
    program = Program.of([*predictions, description.extrapolated, *description.crash_nodes])
    places = np.reshape(program.results[: len(predictions)], (len(shown), -1)).T.tolist()
    names, space = study.space.names, study.space
    rows = thinned(study.at_last_level.numpy(), min(_MOST_SAMPLES, 50_000 // space.dim))
    crashes = description.original.crashes
    if any(name not in study.outputs for name in study._results.cheap) or study._results.mixes:
        notes.append("The sliders do not keep to the rules on the inputs.")
    if derived := [own.name for own in outputs if own.name in description.original.optional]:
        notes.append(f"For speed, {in_words(derived)} comes from fewer draws here than in predict.")
    section.script = {
        "instructions": [[*step[:3], _packed(step.data)] for step in program.instructions],
        "flag": program.results[len(predictions)],
        "crash": program.results[-1] if description.crash_nodes else None,
        "crashed": []
        if crashes is None
        else np.flatnonzero(crashes.crashed[0].cpu().numpy()[rows]).tolist(),
        "line": shown[0],
        "start": space.as_indices(cuts.anchor(study)).tolist(),
        "home": "recommended design" if answer.anchor() is not None else "middle",
        "order": [names.index(name) for name in cuts.leading_inputs(study)],
        "cuts": _MOST_CUTS,
        "inputs": [_input(name, entry, study.units) for name, entry in space.inputs.items()],
        "needs": space.conditions.needs,
        "outputs": [_output(answer, *pair, rows) for pair in zip(outputs, places, strict=True)],
        "samples": _packed(space.as_indices(study.x).numpy()[rows]),
        "prefixes": PREFIXES,
        "prefixed": PREFIXED,
        "notes": notes,
    }


def _described(study: Findings) -> tuple[Description, list[str]]:
    """As many outputs as a page can hold, with their intervals if it can, and what is left out."""
    original = original_of_study(study)
    sketched = study._assessment.sketched
    models = {k: sketched[k] if k in original.optional else m for k, m in original.models.items()}
    original = replace(original, models=models)
    # An interval takes n² numbers, and so does the mean of a warped output. Its median does not.
    has_room = len(original.samples) ** 2 / 2 < _MOST_NUMBERS
    attempts = [("mean", "low", "high", "median")] * has_room + [("median",)]
    for quantities in attempts:
        description = Description.of(original, quantities)
        kept = _fitting(description.outputs)
        if len(kept) == len(description.outputs):
            break
    if not kept:
        raise InputError("The model is too large for a page.")
    notes = [f"{name} is not shown: {why}." for name, why in description.left_out.items()]
    if "low" not in quantities:
        notes.append("The intervals are left out, as they would make the page too large.")
    others = {output.name for output in description.outputs} - {output.name for output in kept}
    notes += [
        f"{name} is not shown, as it would make the page too large." for name in sorted(others)
    ]
    return replace(description, outputs=kept), notes


def _fitting(outputs: list[Predicted]) -> list[Predicted]:
    """Those of the `outputs` that fit in a page together, the earlier first."""

    def fit(chosen: list[Predicted]) -> bool:
        nodes = [node for output in chosen for node in output.nodes.values()]
        return Program.of(nodes).size <= _MOST_NUMBERS

    if fit(outputs):
        return outputs
    kept = list[Predicted]()
    for output in outputs:
        if fit([*kept, output]):
            kept.append(output)
    return kept


def _input(name: str, entry: Input, units: dict[str, str]) -> dict[str, Any]:
    """Its range; and its `values`, if they are few enough to list. A choice's are its indices."""
    found: dict[str, Any] = {"name": name, "unit": units.get(name, ""), "log": entry.log}
    found |= {"low": entry.low, "high": entry.high, "periodic": getattr(entry, "periodic", False)}
    if isinstance(entry, Levels):
        return found | {"values": entry.values}
    if isinstance(entry, Choice):
        found |= {"low": 0, "high": entry.count - 1, "values": [*range(entry.count)]}
        return found | {"options": [*map(str, entry.options)], "codes": entry.codes}
    if entry.discrete and entry.count <= _MOST_VALUES:
        values = entry.low + entry.spacing * np.arange(entry.count)
        return found | {"values": [float(f"{value:.15g}") for value in values]}
    return found | {"step": entry.spacing}


def _output(answer: Answer, output: Predicted, places: list[int], rows: Any) -> dict[str, Any]:
    """The `places` of its quantities in the program, and what is drawn with it."""
    study, name = answer.study, output.name
    y = study.values(name).reshape(len(study), -1).numpy()
    limits = (
        answer.marks().limits.get(name) or study._results.bounds.get(name) or (-math.inf, math.inf)
    )
    label = f"median of {name}" if output.skewed and "mean" not in output.nodes else name
    found: dict[str, Any] = {"name": label, "unit": output.unit, "places": places[:3]}
    found["median"] = places[3] if output.skewed and "mean" in output.nodes else None
    found |= {"limits": [end if math.isfinite(end) else None for end in limits]}
    if not output.shape:
        y = marks.without_penalties(study, name, y[:, 0])
        found |= {"results": _packed(y[rows]), "stretch": marks.stretch_of(study, name)}
    else:
        axis = np.arange(output.width) if output.axis is None else output.axis
        along = study.units.get(f"{name}.axis", "index" if output.axis is None else "axis")
        measured = [[*map(_packed, pair)] for pair in answer.measured(name)]
        found |= {"axis": _packed(axis), "along": along, "measured": measured}
        found["axisUnit"] = unit if (unit := parts_of(along)[1] or along) in PREFIXED else ""
    return found | {"range": [np.nanmin(y).item(), np.nanmax(y).item()]}


def _packed(values: Any) -> str | None:
    """An array as little-endian doubles in base 64, which keeps every digit and NaN."""
    if values is None:
        return None
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()
