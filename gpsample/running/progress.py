"""The progress bar of a run, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
)

from gpsample.goals import Approximate
from gpsample.study.study import Study


@contextmanager
def progress_bar(study: Study, budget: int, shown: bool | None) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the bar up to date. With None, only a person is shown one."""
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter if shown is None else shown):
        yield lambda: None
        return
    note = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), note
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task("", total=budget, completed=len(study.y))

        def update() -> None:
            y, best = study.y, study.best
            notes = (
                []
                if best is None or isinstance(study.goal, Approximate)
                else [f"best {study.output} = {best.y:.6g}"]
            )
            notes += [f"{failed} failed"] if (failed := int(y.isnan().sum())) else []
            bar.update(task, completed=len(y), description=", ".join(notes))

        yield update
