"""`gpsample suggest`: the next designs, from a table of past results."""

from typing import Annotated

import typer

from gpsample.cli.common import DeviceOption, GoalOption, SeedOption, StrategyOption, say
from gpsample.cli.sheets import Columns, ConstraintOption, Form, TableArgument, study_of, tell_of


def suggest(
    table: TableArgument,
    *,
    goal: GoalOption,
    count: Annotated[int, typer.Option(help="How many designs to suggest.")] = 10,
    constraint: ConstraintOption = None,
    columns: Columns,
    strategy: StrategyOption = None,
    seed: SeedOption = 0,
    form: Form,
    device: DeviceOption = "auto",
) -> None:
    """Print the designs to run next, from a table of results."""
    import pandas as pd

    from gpsample.analysis.summaries import model_notes
    from gpsample.core.limits import MOST_SAMPLES
    from gpsample.question.goals import RegionGoal
    from gpsample.tables import to_csv
    from gpsample.tables.results import is_prediction
    from gpsample.tables.writing import rounded

    cells, settings = form.read(table, MOST_SAMPLES), {"strategy": strategy, "seed": seed}
    study, results = study_of(cells, columns, goal, constraint, device=device, **settings)
    points = study.ask(count)
    tell_of(cells, results)
    for note in model_notes(study):
        say(note)
    for name in study.models:
        for doubt in study.diagnose(name).doubts():
            say(f"Warning: Do not rely on the model of {name} yet: {doubt}.")
    own = [name for name in cells.cells if not is_prediction(cells, name)]
    designs = pd.DataFrame([study.space.point(x) for x in points], columns=own)
    expected = {}
    for index, (name, model) in enumerate(study.models.items()):
        for kind, values in model.predict(points)._asdict().items():
            expected[f"predicted_{kind}" + f"_{name}" * bool(index)] = values.tolist()
    if isinstance(study.goal, RegionGoal) or study.constraints:
        expected["probability"] = study.probability(points).tolist()
    print(to_csv(designs.join(rounded(pd.DataFrame(expected)), rsuffix="_")), end="")
