"""What the commands share."""

import atexit
import functools
import gc
import inspect
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from gpsample.core import InputError

GOAL_HELP = (
    "min, max, band:LOW:HIGH, near-min:SHARE, near-max:SHARE, approximate, pareto:min=A:max=B, "
    "match, reliability or yield."
)
BUDGET_HELP = "Evaluations in all, with the initial design."
GoalOption = Annotated[str, typer.Option(help=GOAL_HELP)]
RelatedOption = Annotated[
    list[str] | None, typer.Option(help="A similar study's folder or table, to learn from.")
]
SharedOption = Annotated[
    list[str] | None, typer.Option(help="An input that has one value in a whole batch.")
]
SchedulerOption = Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")]
StrategyOption = Annotated[
    str | None, typer.Option(help="A name with options, such as qor:distance=0.7.")
]
SurrogateOption = Annotated[
    str | None, typer.Option(help="Another model, such as kriging:window=100 or rational.")
]
BudgetOption = Annotated[int, typer.Option(help=BUDGET_HELP)]
BatchOption = Annotated[int | None, typer.Option(help="Points per step: 1, or 10 for a region.")]
InitialOption = Annotated[
    str | None, typer.Option(help="A number of points, or lhs:N, sobol:N or grid:LEVELS.")
]
CheapOption = Annotated[
    bool, typer.Option("--cheap", help="Evaluate the problem's constraints directly.")
]
FailedOption = Annotated[
    list[float] | None, typer.Option(help="A result that means a failed run, such as -1.")
]
CandidatesOption = Annotated[
    str | None, typer.Option(help="A table of the only designs that may be run.")
]
FixOption = Annotated[
    list[str] | None, typer.Option(help="NAME=VALUE: hold an input there for these designs.")
]
SeedOption = Annotated[int, typer.Option(help="The same seed gives the same points.")]
OverwriteOption = Annotated[
    bool, typer.Option("--overwrite", help="Replace files that gpsample did not write, too.")
]
DeviceOption = Annotated[str, typer.Option(help="auto, cpu or cuda.")]


def after_imports(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command`, which first imports the library with the garbage collector switched off.

    Torch and pandas make half a million objects that all stay. Going through them during the
    imports, at every full collection and at exit takes a fifth of a short command's time.
    """

    @functools.wraps(command)
    def call(**given: Any) -> None:
        if "torch" not in sys.modules:
            gc.disable()
            import gpsample.io.tables
            import gpsample.study.study  # noqa: F401

            gc.freeze()
            gc.enable()
            atexit.register(gc.freeze)
        command(**given)

    return call


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with an option for each field of any dataclass that it takes.

    Typer cannot take a group of options as one argument, so it is shown the fields instead.
    """
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    by_keyword = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    call.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


def read_initial(text: str | None) -> int | str | None:
    """Return the value of --initial: a number of points, or a design's short form."""
    if text is not None and text.lstrip("-").isdecimal():
        return int(text)
    return text


def executor_at(scheduler: str | None) -> AbstractContextManager[Any]:
    """Return a context that gives a client of the Dask `scheduler`, or None if there is none."""
    from gpsample.study.running.pools import connect

    return nullcontext() if scheduler is None else connect(scheduler)


def require_writable_out(out: Path | None, source: str, overwrite: bool) -> None:
    """Refuse an --out that is a folder, the `source`, or someone else's file."""
    from gpsample.core.files import require_replaceable

    if out is None:
        return
    if out.is_dir() or out.resolve() == Path(source).resolve():
        raise InputError(f"--out must name a file of its own, not {out}.")
    require_replaceable(out, overwrite=overwrite)


def say(message: str) -> None:
    """Print to standard error, which leaves standard output to tables."""
    print(message, file=sys.stderr)
