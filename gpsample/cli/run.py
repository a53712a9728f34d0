"""`gpsample run`: a whole study, of a study file or of a built-in problem."""

import contextlib
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common
from gpsample.cli.common import read_initial, say
from gpsample.cli.sheets import ConstraintOption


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
        bool, typer.Option("--reparse", help="Read new outputs from the earlier runs' files.")
    ] = False,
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
) -> None:
    """Run a study. Options override its file. Without --out, samples go to standard output."""
    from gpsample.tables import to_csv

    given: dict[str, Any] = {"goal": goal, "budget": budget, "initial": read_initial(initial)}
    given |= {"strategy": strategy, "stop": stop, "workers": workers, "asynchronous": asynchronous}
    given |= {"batch": batch, "retries": retries, "failed": failed, "seed": seed, "device": device}
    given |= {"candidates": candidates, "previous": previous, "gradients": gradients or None}
    given |= {"surrogate": surrogate, "related": related, "shared": shared, "reparse": reparse}
    simulator, arguments = _read(source, cheap)
    arguments["constraints"] = [*arguments["constraints"], *(constraint or ())]
    arguments["fixed"] = _fixed(fix or [], gs.Space(arguments["space"]))
    arguments |= {name: value for name, value in given.items() if value is not None}
    for name in {"goal", "budget"} - {*arguments}:
        raise gs.InputError(f"A built-in problem needs --goal and --budget; --{name} is missing.")
    if out is not None and out.is_file():
        raise gs.InputError(f"--out must be a folder, but {out} is a file.")
    saver, path = _Saver(out), out and out / "study.sqlite"
    with common.executor_at(scheduler) as executor:
        try:
            study = gs.run(simulator, **arguments, executor=executor, path=path, callback=saver)
        except BaseException as error:
            if (so_far := getattr(error, "study", None)) is not None and len(so_far):
                with contextlib.suppress(OSError):  # the terminal may have gone
                    saver.save(so_far)
                    if out is not None and isinstance(error, KeyboardInterrupt):
                        kept = f"{len(so_far)} results in {out}"
                        say(f"Stopped with {kept}; the same command resumes.")
            raise
    say(study.summary())
    if out is None:
        print(to_csv(study.to_frame()), end="")
    else:
        files: dict[str, Any] = {"report.html": partial(gs.report.write, study)}
        files["samples.png"] = study.plot().savefig
        written = [*common.write_results(out, files), *saver.save(study)]
        say(f"Wrote {', '.join(written)}{' and ' * bool(written)}study.sqlite in {out}.")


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
    from gpsample.tables.points import fixed_values

    for text in (text for text in texts if "=" not in text):
        raise gs.InputError(f"--fix must look like NAME=VALUE, not {text!r}.")
    pairs = (text.rpartition("=") for text in texts)
    return fixed_values({name.strip(): value.strip() for name, _, value in pairs}, space)


class _Saver:
    """Keeps samples.csv and any front.csv up to date, at most every few seconds."""

    def __init__(self, out: Path | None) -> None:
        self.out, self.last = out, 0.0

    def __call__(self, study: "gs.Study") -> None:
        if time.monotonic() > self.last + 3:
            self.save(study)

    def save(self, study: "gs.Study") -> list[str]:
        from gpsample.tables import write_csv

        def write(make: Any, path: Path) -> None:
            write_csv(make(), path)

        tables = {"samples.csv": study.to_frame, **study.answer.tables()}
        files: dict[str, Any] = {name: partial(write, make) for name, make in tables.items()}
        written = [] if self.out is None else common.write_results(self.out, files)
        self.last = time.monotonic()
        return written
