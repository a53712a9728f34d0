"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from rich import progress
from rich.console import Console


@dataclass(frozen=True)
class Bar:
    """One task of a Rich display."""

    display: progress.Progress
    task: progress.TaskID

    @property
    def shown(self) -> bool:
        """Whether anyone sees it."""
        return not self.display.disable

    def advance(self, amount: float) -> None:
        """Count `amount` more as done."""
        self.display.advance(self.task, amount)

    def describe(self, text: str, done: float | None = None) -> None:
        """Change the note beside the bar, and what is `done` in all."""
        self.display.update(self.task, description=text, completed=done)


@contextmanager
def progress_bar(total: int, shown: bool | None, counted: bool = True) -> Iterator[Bar]:
    """Yield a bar that runs to `total`, as a count or else a share.

    If `shown` is None, only a terminal or a notebook shows it.
    """
    console = Console(stderr=True)
    if shown is None:
        shown = console.is_terminal or console.is_jupyter
    display = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn() if counted else progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        redirect_stdout=False,
        disable=not shown,
    )
    with display if shown else nullcontext():
        yield Bar(display, display.add_task("", total=total))
