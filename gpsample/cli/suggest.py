"""`gpsample suggest`: the next designs, from a table of past results."""

from typing import TYPE_CHECKING, Annotated

import typer

import gpsample as gs
from gpsample.cli import common, table_options
from gpsample.cli.common import say
from gpsample.cli.table_options import Columns, Form, explain_reading
from gpsample.core import names

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor

    from gpsample.io.tables import Runs, Table


def suggest(
    table: table_options.TableArgument,
    *,
    goal: common.GoalOption,
    count: Annotated[int, typer.Option(help="How many designs to suggest.")] = 10,
    constraint: table_options.ConstraintOption = None,
    relations: table_options.RelationsOption = True,
    fix: common.FixOption = None,
    candidates: common.CandidatesOption = None,
    derived: table_options.DerivedOption = None,
    measured: table_options.MeasuredOption = None,
    scatter: table_options.ScatterOption = None,
    related: common.RelatedOption = None,
    shared: common.SharedOption = None,
    columns: Columns,
    strategy: common.StrategyOption = None,
    surrogate: common.SurrogateOption = None,
    seed: common.SeedOption = 0,
    form: Form,
    device: common.DeviceOption = "auto",
) -> None:
    """Print the designs to run next, from a table of results."""
    from gpsample.cli.from_table import study_of
    from gpsample.cli.table_question import TableQuestion
    from gpsample.io.tables import load_table
    from gpsample.io.tables.columns import assignments
    from gpsample.io.tables.points import fixed_values
    from gpsample.io.tables.writing import beside, to_csv

    cells = form.read(table, columns)
    library = load_table(candidates) if candidates else None
    question = TableQuestion(
        goal=goal,
        constraints=constraint or (),
        keeps_relations=relations,
        fixed=fix or (),
        library=library,
        derived=derived or (),
        measured=measured,
        scatter=scatter or (),
    )
    study, runs = study_of(
        cells,
        columns,
        question,
        strategy=strategy,
        surrogate=surrogate,
        seed=seed,
        related=related,
        device=device,
    )
    fixed = fixed_values(assignments(cells, question.fixed, "--fix", "NAME=VALUE"), study.space)
    points = study.ask(count, fixed=fixed, digits=runs.digits, shared=cells.find_all(shared or []))

    explain_reading(cells, runs)
    if library is not None:
        for remark in library.remarks:
            say(remark)
    _say_state_of_models(study)

    has_results = not (columns.results or _has_reduced_basis(study))
    designs = _designs(study, points, _header(cells, runs, has_results))
    if library is not None:
        _fill_from_library(designs, library, runs)
    _complete(designs, cells, runs)
    predictions = _predictions(study, points)
    _say_caveats(study, points, predictions)
    print(to_csv(beside(designs, predictions)), end="")


def _say_state_of_models(study: "gs.Study") -> None:
    """Say what the study has noticed in the runs, and which models are not to be relied on."""
    from gpsample.study.analysis.summaries import check_notes, model_notes

    notes = [*study._answer.remarks(), *model_notes(study)]
    modelled = study._answer.modelled()
    if modelled:
        notes += check_notes(study)
    for note in notes:
        say(note)
    for name in modelled:
        for doubt in study.diagnose(name).doubts():
            say(f"Warning: Do not rely on the model of {name} yet: {doubt}.")


def _has_reduced_basis(study: "gs.Study") -> bool:
    """Return whether some output is modelled by its components, as a curve is."""
    from gpsample.outputs.quantities import SourceQuantity

    quantities = study._results.quantities.declared.values()
    return any(isinstance(quantity, SourceQuantity) for quantity in quantities)


def _header(table: "Table", runs: "Runs", has_results: bool) -> list[str]:
    """Return the columns of the designs: the `table`'s own, so that they can be pasted under it.

    A row of curves, or of a file of inputs, has no place for results, and gets the inputs alone.
    """
    from gpsample.io.tables.columns import is_prediction

    header = [name for name in table.cells if not is_prediction(table, name)]
    if has_results:
        return header
    filled = _filled_columns(runs)
    header = [name for name in header if name in filled]
    return header + [str(name) for name in runs.x if name not in header]


def _filled_columns(runs: "Runs") -> list[str]:
    """Return the columns in which a design has values: the inputs, and those that follow."""
    return [str(name) for name in runs.x] + [column.name for column in runs.dependent]


def _designs(study: "gs.Study", points: "Tensor", header: list[str]) -> "pd.DataFrame":
    import pandas as pd

    # Beside the blank of an inactive input, whole numbers would otherwise become floats.
    dtype = object if study.space.conditions else None
    return pd.DataFrame([study.space.point(x) for x in points], columns=header, dtype=dtype)


def _fill_from_library(designs: "pd.DataFrame", library: "Table", runs: "Runs") -> None:
    """Say where the `designs` are in the library, and copy in its other cells, such as names."""
    import pandas as pd

    from gpsample.io.tables.points import points_of

    listed = pd.DataFrame(points_of(library, runs.space, {}, strict=False))
    # A design may be run at any fidelity, so that does not tell it from the others.
    keys = [name for name in listed if not isinstance(runs.space.inputs[str(name)], gs.Fidelity)]
    rows = []
    for _, design in designs[keys].iterrows():
        is_match = listed[keys].eq(design).all(axis=1)
        rows.append(int(is_match.to_numpy().argmax()))
    lines = ", ".join(str(library.lines[row]) for row in rows)
    say(f"The designs are on lines {lines} of {library.name}.")
    for name, column in names.matched(map(str, designs), library.cells).items():
        if name not in runs.x and name not in runs.y:
            designs[name] = [library.cells[column][row] for row in rows]


def _complete(designs: "pd.DataFrame", table: "Table", runs: "Runs") -> None:
    """Work out the columns that follow from the inputs, and keep each column's percent sign."""
    from gpsample.io.tables.writing import rounded

    for name, _, compute in runs.dependent:
        computed = designs.assign(value=compute(designs))[["value"]]
        designs[name] = rounded(computed).to_numpy()
    for name in _filled_columns(runs):
        if table.in_percent(name):
            designs[name] = [f"{value:.15g}%" for value in designs[name]]


def _predictions(study: "gs.Study", points: "Tensor") -> "pd.DataFrame":
    """Return a row of what the models expect for each of the `points` [m, d]."""
    from gpsample.io.tables.writing import rounded
    from gpsample.outputs.predictions import prediction_table, spans_of

    models = study._answer.assessment.of_numbers
    predictions = prediction_table(models, points)
    if study.goal.parts or study._constraints:
        predictions["probability"] = study.probability(points).tolist()
    predictions = rounded(predictions, spans_of(models))
    return predictions.assign(extrapolated=study.extrapolated(points).tolist())


def _say_caveats(study: "gs.Study", points: "Tensor", predictions: "pd.DataFrame") -> None:
    """Say what might be misread in the suggested `points` [m, d] and their `predictions`."""
    for name in study.outputs:
        if study._results.quantities[name].shape:
            say(
                f"The prediction for {name} is of its mean; gpsample fit and predict give whole "
                "curves."
            )
    extrapolated = predictions.extrapolated.sum()
    if extrapolated:
        say(
            f"Warning: {extrapolated} of {len(points)} designs lie away from the table's rows, so "
            "their predictions are extrapolation; the column extrapolated marks them."
        )
    failed_runs = study.x[list(study.errors)]
    repeats = int((points[:, None] == failed_runs).all(-1).any(-1).sum())
    if repeats:
        say(
            f"{repeats} of {len(points)} designs repeat a failed run, which may have been an "
            "accident. Add the result as a new row, even if it fails again."
        )
