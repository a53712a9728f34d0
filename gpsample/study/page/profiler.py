"""What the page's profiler needs, as JSON: the exported predictor, the inputs and the samples.

The profiler is the script that draws each output along each input, with a slider for every input.
"""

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
from gpsample.io.plots.style import Array, thinned
from gpsample.space.inputs import Choice, Input, Levels
from gpsample.study.analysis import cuts, marks
from gpsample.study.analysis.answer import Answer
from gpsample.study.analysis.exporting import original_of_study
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.words import in_words

_MOST_NUMBERS = 500_000  # of the predictor, which take 5 MB of the page
_MOST_CUTS = 12
_MOST_VALUES = 40  # of a discrete input, for them to be listed

# The samples that are drawn, and their inputs in all.
_MOST_SAMPLES = 1000
_MOST_COORDINATES = 50_000

_WITH_INTERVAL = ("mean", "low", "high", "median")
_MEDIAN_ONLY = ("median",)


def add_profiler(section: Section, study: Findings, answer: Answer) -> None:
    """Give `section` the profiler of a study, or the reason that there is none."""
    try:
        description, notes = _description_within_limit(study)
    except InputError as reason:
        section.text.append(f"There are no sliders. {reason}")
        return
    notes += _notes_on_shortcuts(study, description)
    section.script = _script_data(study, answer, description) | {"notes": notes}


def _script_data(study: Findings, answer: Answer, description: Description) -> dict[str, Any]:
    """The program that predicts, the places of its results, and what is drawn with them."""
    space = study.space
    quantities = description.quantities
    predictions = description.nodes(*quantities)
    program = Program.of([*predictions, description.extrapolated, *description.crash_nodes])
    by_quantity = np.reshape(program.results[: len(predictions)], (len(quantities), -1))
    outputs = zip(description.outputs, by_quantity.T.tolist(), strict=True)

    most_samples = min(_MOST_SAMPLES, _MOST_COORDINATES // space.dim)
    rows = thinned(study.at_last_level.numpy(), most_samples)
    crashes = description.original.crashes
    crashed = []
    if crashes is not None:
        crashed = np.flatnonzero(crashes.crashed[0].cpu().numpy()[rows]).tolist()

    return {
        "instructions": [[*step[:3], _packed(step.data)] for step in program.instructions],
        "flag": program.results[len(predictions)],
        "crash": program.results[-1] if description.crash_nodes else None,
        "crashed": crashed,
        "line": quantities[0],
        "start": space.as_indices(cuts.anchor(study)).tolist(),
        "home": "recommended design" if answer.anchor() is not None else "middle",
        "order": [space.names.index(name) for name in cuts.leading_inputs(study)],
        "cuts": _MOST_CUTS,
        "inputs": [_input_data(name, entry, study.units) for name, entry in space.inputs.items()],
        "needs": space.conditions.needs,
        "outputs": [_output_data(answer, output, places, rows) for output, places in outputs],
        "samples": _packed(space.as_indices(study.x).numpy()[rows]),
        "prefixes": PREFIXES,
        "prefixed": PREFIXED,
    }


def _notes_on_shortcuts(study: Findings, description: Description) -> list[str]:
    """Sentences on how the profiler differs from the study itself."""
    results = study._results
    notes = []
    if results.mixes or any(name not in study.outputs for name in results.cheap):
        notes.append("The sliders do not keep to the rules on the inputs.")
    names = [output.name for output in description.outputs]
    derived = [name for name in names if name in description.original.optional]
    if derived:
        notes.append(f"For speed, {in_words(derived)} comes from fewer draws here than in predict.")
    return notes


def _description_within_limit(study: Findings) -> tuple[Description, list[str]]:
    """As many outputs as a page can hold, with their intervals if it can, and what is left out."""
    original = original_of_study(study)
    sketched = study._assessment.sketched
    models = {
        name: sketched[name] if name in original.optional else model
        for name, model in original.models.items()
    }
    original = replace(original, models=models)

    # An interval takes n² numbers, and so does the mean of a warped output. Its median does not.
    has_room = len(original.samples) ** 2 / 2 < _MOST_NUMBERS
    attempts = [_WITH_INTERVAL, _MEDIAN_ONLY] if has_room else [_MEDIAN_ONLY]
    for quantities in attempts:
        description = Description.of(original, quantities)
        shown = _those_that_fit(description.outputs)
        if len(shown) == len(description.outputs):
            break
    if not shown:
        raise InputError("The model is too large for a page.")

    notes = [f"{name} is not shown: {why}." for name, why in description.left_out.items()]
    if quantities == _MEDIAN_ONLY:
        notes.append("The intervals are left out, as they would make the page too large.")
    too_large = {output.name for output in description.outputs} - {output.name for output in shown}
    for name in sorted(too_large):
        notes.append(f"{name} is not shown, as it would make the page too large.")
    return replace(description, outputs=shown), notes


def _those_that_fit(outputs: list[Predicted]) -> list[Predicted]:
    """Those of the `outputs` that fit in a page together, the earlier first."""

    def fit_together(some: list[Predicted]) -> bool:
        nodes = [node for output in some for node in output.nodes.values()]
        return Program.of(nodes).size <= _MOST_NUMBERS

    if fit_together(outputs):
        return outputs
    chosen: list[Predicted] = []
    for output in outputs:
        if fit_together([*chosen, output]):
            chosen.append(output)
    return chosen


def _input_data(name: str, entry: Input, units: dict[str, str]) -> dict[str, Any]:
    """An input's range; and its values, if they are few enough to list. A choice's are indices."""
    data: dict[str, Any] = {
        "name": name,
        "unit": units.get(name, ""),
        "log": entry.log,
        "low": entry.low,
        "high": entry.high,
        "periodic": getattr(entry, "periodic", False),
    }
    if isinstance(entry, Levels):
        return data | {"values": entry.values}
    if isinstance(entry, Choice):
        return data | {
            "low": 0,
            "high": entry.count - 1,
            "values": list(range(entry.count)),
            "options": [str(option) for option in entry.options],
            "codes": entry.codes,
        }
    if entry.discrete and entry.count <= _MOST_VALUES:
        values = entry.low + entry.spacing * np.arange(entry.count)
        return data | {"values": [float(f"{value:.15g}") for value in values]}
    return data | {"step": entry.spacing}


def _output_data(
    answer: Answer, output: Predicted, places: list[int], rows: Array
) -> dict[str, Any]:
    """The `places` of an output's quantities in the program, and what is drawn with it.

    Of a number, that is its results in these `rows`.
    """
    study = answer.study
    name = output.name
    has_mean = "mean" in output.nodes
    limits = answer.marks().limits.get(name) or study._results.bounds.get(name)
    data: dict[str, Any] = {
        "name": f"median of {name}" if output.skewed and not has_mean else name,
        "unit": output.unit,
        "places": places[:3],
        "median": places[3] if output.skewed and has_mean else None,
        "limits": [end if math.isfinite(end) else None for end in limits or (-math.inf, math.inf)],
    }
    y = study.values(name).reshape(len(study), -1).numpy()
    if output.shape:
        data |= _curve_data(answer, output)
    else:
        y = marks.without_penalties(study, name, y[:, 0])
        data |= {"results": _packed(y[rows]), "stretch": marks.stretch_of(study, name)}
    return data | {"range": [np.nanmin(y).item(), np.nanmax(y).item()]}


def _curve_data(answer: Answer, output: Predicted) -> dict[str, Any]:
    """The axis of a curve with its label, and any measurements to draw beside it."""
    if output.axis is None:
        axis = np.arange(output.width)
        label = "index"
    else:
        axis = output.axis
        label = "axis"
    label = answer.study.units.get(f"{output.name}.axis", label)
    unit = parts_of(label)[1] or label
    measured = answer.measured(output.name)
    return {
        "axis": _packed(axis),
        "along": label,
        "measured": [[_packed(places), _packed(values)] for places, values in measured],
        "axisUnit": unit if unit in PREFIXED else "",
    }


def _packed(values: Any) -> str | None:
    """An array as little-endian doubles in base 64, which keeps every digit and NaN."""
    if values is None:
        return None
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()
