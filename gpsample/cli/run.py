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
from gpsample.cli.sheets import ConstraintOption

_FILES = ["report.html", "samples.png", "samples.csv"]
_GOALS_FILES = ["front.csv", "calibration.csv", "scatter.csv", "reliability.csv"]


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
    given: dict[str, Any] = {"goal": goal, "budget": budget, "initial": read_initial(initial)}
    given |= {"strategy": strategy, "stop": stop, "workers": workers, "asynchronous": asynchronous}
    given |= {"batch": batch, "retries": retries, "failed": failed, "seed": seed, "device": device}
    given |= {"candidates": candidates, "previous": previous, "gradients": gradients or None}
    given |= {"surrogate": surrogate, "related": related, "shared": shared, "reparse": reparse}
    given |= {"changed": changed}
    simulator, arguments = _read(source, cheap)
    arguments["constraints"] = [*arguments["constraints"], *(constraint or ())]
    arguments["fixed"] = _fixed(fix or [], gs.Space(arguments["space"]))
    arguments |= {name: value for name, value in given.items() if value is not None}
    for name in {"goal", "budget"} - {*arguments}:
        raise gs.InputError(f"A built-in problem needs --goal and --budget; --{name} is missing.")
    saver, path = _Saver(out, overwrite), out and out / "study.sqlite"
    with common.executor_at(scheduler) as executor:
        try:
            study = gs.run(simulator, **arguments, executor=executor, path=path, callback=saver)
        except BaseException as error:
            so_far = getattr(error, "study", None)
            refused = isinstance(error, gs.InputError) and not saver.last
            if so_far is not None and len(so_far) and not refused:
                with contextlib.suppress(OSError):  # the terminal may have gone
                    saver.update(so_far)
                    if out is not None and isinstance(error, KeyboardInterrupt):
                        kept = f"{len(so_far)} results in {out}"
                        say(f"Stopped with {kept}; the same command resumes.")
            raise
    say(study.summary())
    saver.finish(study)


def _read(source: str, cheap: bool) -> tuple[Any, dict[str, Any]]:
    """The simulator, and the arguments of `gs.run` that come with it."""
    if source.lower().endswith(".toml") or Path(source).is_file():
        file = gs.StudyFile.read(source)
        return file.simulator, file.arguments
    problem = gs.problems.get(source)
    constraints = problem.cheap_constraints if cheap else problem.constraints
    arguments = {"space": problem.space, "constraints": constraints, "vectorized": True}
    return problem.simulate, arguments


def _fixed(texts: list[str], space: "gs.Space") -> dict[str, Any]:
    from gpsample.io.tables.points import fixed_values

    for text in (text for text in texts if "=" not in text):
        raise gs.InputError(f"--fix must look like NAME=VALUE, not {text!r}.")
    pairs = (text.rpartition("=") for text in texts)
    return fixed_values({name.strip(): value.strip() for name, _, value in pairs}, space)


class _Saver:
    """Keeps the folder's tables up to date during a run, and writes all its files at the end."""

    def __init__(self, out: Path | None, overwrite: bool) -> None:
        from gpsample.cli.results_folder import ResultsFolder

        self.folder = None if out is None else ResultsFolder(out, overwrite)
        self.last = 0.0
        if self.folder is not None:
            self.folder.claim(_FILES, perhaps=_GOALS_FILES)

    def __call__(self, study: "gs.Study") -> None:
        if time.monotonic() > self.last + 3:
            self.update(study)

    def update(self, study: "gs.Study") -> None:
        """A table that Excel has open must not end the run; `finish` reports it."""
        if self.folder is not None:
            with contextlib.suppress(gs.GpsampleError):
                self.folder.write(_tables(study))
        self.last = time.monotonic()

    def finish(self, study: "gs.Study") -> None:
        from gpsample.cli.results_folder import picture
        from gpsample.io.tables import to_csv

        if self.folder is None:
            print(to_csv(study.to_frame()), end="")
            return
        contents = {
            "report.html": lambda: gs.report.html(study).encode(errors="replace"),
            "samples.png": lambda: picture(study.plot(), "png"),
        }
        self.folder.write(contents := contents | _tables(study))
        say(f"Wrote {', '.join(contents)} and study.sqlite in {self.folder.path}.")


def _tables(study: "gs.Study") -> dict[str, Callable[[], bytes]]:
    from gpsample.io.tables import csv_file

    def content(make: Callable[[], Any]) -> bytes:
        return csv_file(make())

    tables = {"samples.csv": study.to_frame, **study._answer.tables()}
    return {name: partial(content, make) for name, make in tables.items()}
