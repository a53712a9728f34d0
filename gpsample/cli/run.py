"""`gpsample run`: a whole study, of a study file or of a built-in problem."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common
from gpsample.cli.common import read_initial, say
from gpsample.cli.table_options import ConstraintOption
from gpsample.core import GpsampleError, InputError

_FILES = ["report.html", "samples.png", "samples.csv"]
# The tables that some goals' answers add.
_ANSWER_FILES = ["front.csv", "calibration.csv", "scatter.csv", "reliability.csv"]
_SECONDS_BETWEEN_SAVES = 3


def run(
    source: Annotated[str, typer.Argument(help="A study.toml, or a problem of `gpsample list`.")],
    goal: Annotated[str | None, typer.Option(help=common.GOAL_HELP)] = None,
    budget: Annotated[int | None, typer.Option(help=common.BUDGET_HELP)] = None,
    batch: common.BatchOption = None,
    initial: common.InitialOption = None,
    strategy: common.StrategyOption = None,
    surrogate: common.SurrogateOption = None,
    stop: Annotated[
        list[str] | None, typer.Option(help="A rule that ends the run early, such as target:0.4.")
    ] = None,
    constraint: ConstraintOption = None,
    fix: common.FixOption = None,
    candidates: common.CandidatesOption = None,
    previous: Annotated[
        Path | None, typer.Option("--from", help="A study to go on from, with any other bounds.")
    ] = None,
    related: common.RelatedOption = None,
    shared: common.SharedOption = None,
    reparse: Annotated[
        bool, typer.Option("--reparse", help="Read outputs again from the earlier runs' files.")
    ] = False,
    changed: Annotated[
        str | None,
        typer.Option(
            help="If the simulator or units changed, the old runs are: accept or related."
        ),
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Evaluations that run at once.")] = None,
    asynchronous: Annotated[
        bool | None, typer.Option("--async/--sync", help="Give a free worker a point at once.")
    ] = None,
    retries: Annotated[int | None, typer.Option(help="Further tries of a failed run.")] = None,
    failed: common.FailedOption = None,
    scheduler: common.SchedulerOption = None,
    cheap: common.CheapOption = False,
    gradients: Annotated[
        bool, typer.Option("--gradients", help="The simulator gives them too.")
    ] = False,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same points.")] = None,
    device: common.DeviceOption = "auto",
    out: Annotated[Path | None, typer.Option(help="A folder; the same command resumes.")] = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Run a study. Options override its file. Without --out, samples go to standard output."""
    simulator, arguments = _read_source(source, cheap)
    arguments["constraints"] = [*arguments["constraints"], *(constraint or ())]
    arguments["fixed"] = _read_fixed(fix or [], gs.Space(arguments["space"]))
    overrides = {
        "goal": goal,
        "budget": budget,
        "batch": batch,
        "initial": read_initial(initial),
        "strategy": strategy,
        "surrogate": surrogate,
        "stop": stop,
        "candidates": candidates,
        "previous": previous,
        "related": related,
        "shared": shared,
        "reparse": reparse,
        "changed": changed,
        "workers": workers,
        "asynchronous": asynchronous,
        "retries": retries,
        "failed": failed,
        "gradients": gradients or None,
        "seed": seed,
        "device": device,
    }
    arguments |= {name: value for name, value in overrides.items() if value is not None}
    for name in "goal", "budget":
        if name not in arguments:
            raise InputError(f"A built-in problem needs --goal and --budget; --{name} is missing.")

    saver = _Saver(out, overwrite)
    path = None if out is None else out / "study.sqlite"
    with common.executor_at(scheduler) as executor:
        try:
            study = gs.run(simulator, **arguments, executor=executor, path=path, callback=saver)
        except BaseException as error:
            saver.save_after(error)
            raise
    say(study.summary())
    saver.finish(study)


def _read_source(source: str, cheap: bool) -> tuple[Any, dict[str, Any]]:
    """Return the simulator of a study file or a problem, and its arguments for `gs.run`."""
    if source.lower().endswith(".toml") or Path(source).is_file():
        file = gs.StudyFile.read(source)
        return file.simulator, file.arguments
    problem = gs.problems.get(source)
    constraints = problem.cheap_constraints if cheap else problem.constraints
    arguments = {"space": problem.space, "constraints": constraints, "vectorized": True}
    return problem.simulate, arguments


def _read_fixed(texts: list[str], space: "gs.Space") -> dict[str, Any]:
    """Return the value of each input that a NAME=VALUE of --fix holds."""
    from gpsample.io.tables.points import fixed_values

    values = {}
    for text in texts:
        name, equals, value = text.rpartition("=")
        if not equals:
            raise InputError(f"--fix must look like NAME=VALUE, not {text!r}.")
        values[name.strip()] = value.strip()
    return fixed_values(values, space)


class _Saver:
    """Keeps the folder's tables up to date during a run, and writes all its files at the end.

    With no folder, it prints the samples at the end.
    """

    def __init__(self, out: Path | None, overwrite: bool) -> None:
        from gpsample.cli.results_folder import ResultsFolder

        self._folder = None if out is None else ResultsFolder(out, overwrite)
        self._saved_at: float | None = None
        if self._folder is not None:
            self._folder.claim(_FILES, perhaps=_ANSWER_FILES)

    def __call__(self, study: "gs.Study") -> None:
        """Save the tables after a step, unless that was done a moment ago."""
        if self._saved_at is None or time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self._save_tables(study)

    def save_after(self, error: BaseException) -> None:
        """Save the results of a run that this `error` has ended, unless it was refused at once."""
        study = getattr(error, "study", None)
        was_refused = isinstance(error, InputError) and self._saved_at is None
        if study is None or len(study) == 0 or was_refused:
            return
        with contextlib.suppress(OSError):  # the terminal may have gone
            self._save_tables(study)
            if self._folder is not None and isinstance(error, KeyboardInterrupt):
                saved = f"{len(study)} results in {self._folder.path}"
                say(f"Stopped with {saved}; the same command resumes.")

    def finish(self, study: "gs.Study") -> None:
        """Write the page, the picture and the tables of a finished `study`."""
        from gpsample.cli.results_folder import picture
        from gpsample.io.tables import to_csv

        if self._folder is None:
            print(to_csv(study.to_frame()), end="")
            return
        contents = {
            "report.html": lambda: gs.report.html(study).encode(errors="replace"),
            "samples.png": lambda: picture(study.plot(), "png"),
            **_tables(study),
        }
        self._folder.write(contents)
        say(f"Wrote {', '.join(contents)} and study.sqlite in {self._folder.path}.")

    def _save_tables(self, study: "gs.Study") -> None:
        if self._folder is not None:
            # A table that Excel has open must not end the run. `finish` reports it.
            with contextlib.suppress(GpsampleError):
                self._folder.write(_tables(study))
        self._saved_at = time.monotonic()


def _tables(study: "gs.Study") -> dict[str, Callable[[], bytes]]:
    """Return what makes each of a study's CSV files, by its name."""
    from gpsample.io.tables import csv_file

    def content(make_frame: Callable[[], Any]) -> bytes:
        return csv_file(make_frame())

    makers = {"samples.csv": study.to_frame, **study._answer.tables()}
    return {name: partial(content, make_frame) for name, make_frame in makers.items()}
