"""`gpsample suggest`: the next designs, from a table of past results."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common, sheets
from gpsample.cli.common import say
from gpsample.cli.sheets import Columns, Form, tell_of
from gpsample.core import names

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor

    from gpsample.io.tables import Runs, Table


def suggest(
    table: sheets.TableArgument,
    *,
    goal: common.GoalOption,
    count: Annotated[int, typer.Option(help="How many designs to suggest.")] = 10,
    constraint: sheets.ConstraintOption = None,
    relations: sheets.RelationsOption = True,
    fix: common.FixOption = None,
    candidates: common.CandidatesOption = None,
    derived: sheets.DerivedOption = None,
    measured: sheets.MeasuredOption = None,
    scatter: sheets.ScatterOption = None,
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
    import pandas as pd

    from gpsample.cli.from_table import study_of
    from gpsample.io.tables import load_table
    from gpsample.io.tables.columns import assignments, is_prediction
    from gpsample.io.tables.points import fixed_values
    from gpsample.io.tables.writing import beside, to_csv
    from gpsample.study.analysis.summaries import check_notes, model_notes

    cells = form.read(table, columns)
    library = load_table(candidates) if candidates else None
    how: dict[str, Any] = {"strategy": strategy, "surrogate": surrogate, "seed": seed}
    how["related"] = related
    question = goal, constraint, relations, fix or (), library, derived, measured, scatter
    study, results = study_of(cells, columns, *question, device=device, **how)
    fixed = fixed_values(assignments(cells, fix or (), "--fix", "NAME=VALUE"), study.space)
    points = study.ask(
        count, fixed=fixed, digits=results.digits, shared=cells.find_all(shared or [])
    )
    tell_of(cells, results)
    for remark in [] if library is None else library.remarks:
        say(remark)
    for note in [
        *study._answer.remarks(),
        *model_notes(study),
        *(check_notes(study) if study._answer.modelled() else ()),
    ]:
        say(note)
    for name in study._answer.modelled():
        for doubt in study.diagnose(name).doubts():
            say(f"Warning: Do not rely on the model of {name} yet: {doubt}.")
    own = [name for name in cells.cells if not is_prediction(cells, name)]
    if columns.results or study._answer.assessment.results.observed.sources:
        # A row of curves, or of a file of inputs, has no place for results.
        written = {*results.x, *(column.name for column in results.dependent)}
        own = [name for name in own if name in written]
        own += [str(name) for name in results.x if name not in own]
    kind = object if study.space.conditions else None  # or whole numbers would become floats
    designs = pd.DataFrame([study.space.point(x) for x in points], columns=own, dtype=kind)
    if library is not None:
        _look_up(designs, library, results)
    _complete(designs, cells, results)
    expected = _expected(study, points)
    for name in filter(study._answer.assessment.is_curve, study.outputs):
        say(
            f"The prediction for {name} is of its mean; gpsample fit and predict give whole curves."
        )
    if far := expected.extrapolated.sum():
        say(
            f"Warning: {far} of {len(points)} designs lie away from the table's rows, so their "
            "predictions are extrapolation; the column extrapolated marks them."
        )
    if repeats := int((points[:, None] == study.x[[*study.errors]]).all(-1).any(-1).sum()):
        say(
            f"{repeats} of {len(points)} designs repeat a failed run, which may have been an "
            "accident. Add the result as a new row, even if it fails again."
        )
    print(to_csv(beside(designs, expected)), end="")


def _complete(designs: "pd.DataFrame", cells: "Table", results: "Runs") -> None:
    """Work out the columns that follow from the inputs, and keep each column's percent sign."""
    from gpsample.io.tables.writing import rounded

    for name, _, compute in results.dependent:
        designs[name] = rounded(designs.assign(value=compute(designs))[["value"]]).to_numpy()
    written = [*map(str, results.x), *(column.name for column in results.dependent)]
    for name in filter(cells.in_percent, written):
        designs[name] = [f"{value:.15g}%" for value in designs[name]]


def _expected(study: "gs.Study", points: "Tensor") -> "pd.DataFrame":
    from gpsample.io.tables.writing import rounded
    from gpsample.outputs.predictions import prediction_table, spans_of

    models = study._answer.assessment.of_numbers
    expected = prediction_table(models, points)
    if study.goal.parts or study._constraints:
        expected["probability"] = study.probability(points).tolist()
    expected = rounded(expected, spans_of(models))
    return expected.assign(extrapolated=study.extrapolated(points).tolist())


def _look_up(designs: "pd.DataFrame", library: "Table", results: "Runs") -> None:
    """Say where the `designs` are in the library, and copy in its other cells, such as names."""
    import pandas as pd

    from gpsample.io.tables.points import points_of

    listed = pd.DataFrame(points_of(library, results.space, {}, strict=False))
    listed = listed[
        [k for k in listed if not isinstance(results.space.inputs[str(k)], gs.Fidelity)]
    ]
    wanted = (design for _, design in designs[listed.columns].iterrows())
    rows = [int(listed.eq(design).all(axis=1).to_numpy().argmax()) for design in wanted]
    lines = ", ".join(str(library.lines[row]) for row in rows)
    say(f"The designs are on lines {lines} of {library.name}.")
    for name, column in names.matched(map(str, designs), library.cells).items():
        if name not in (*results.x, *results.y):
            designs[name] = [library.cells[column][row] for row in rows]
