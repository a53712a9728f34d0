"""Every strategy and goal through `Study`, `compare` and the command line, singly and in tens.

Each cell is CPU milliseconds on one thread, for one point and then for ten. A study's is a warm
`ask` and `tell`. A comparison's is one seed's share of a step among four, with the cold fit and the
metrics. A command's is all of `suggest` but for the imports.
"""

import argparse
import contextlib
import gc
import io
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import arguments, cpu_timed, markdown, one_thread
from gpsample import cli

SIZES = {3: 25, 20: 200}  # inputs, and samples
_BATCHES = (1, 10)
_SEEDS = 4
_SCATTER = 0.05  # of an input whose nominal value is chosen
_SPREAD = 0.15  # of one that is random
_TIMES = torch.linspace(0, 1, 30, dtype=torch.float64)


def ripples(x: Tensor) -> Tensor:
    """A bowl with ripples in up to six inputs, and one more between the first and the last."""
    active = x[..., :6]
    waves = (4 * active - 1).sin().prod(-1) + 0.3 * (7 * x[..., 0] * x[..., -1]).cos()
    return waves + (active - 0.4).square().sum(-1)


def margin(x: Tensor) -> Tensor:
    """A second output, which as a constraint must not be positive."""
    return (x[..., :3] - 0.7).square().sum(-1) + 0.2 * (5 * x[..., 1]).sin() - 0.5


def response(x: Tensor) -> Tensor:
    """A damped oscillation [..., 30]."""
    rate, frequency, level = x[..., :3, None].unbind(-2)
    return (-3 * rate * _TIMES).exp() * ((4 + 5 * frequency) * _TIMES).cos() + level * x[..., -1:]


MEASURED = response(torch.tensor([0.3, 0.6, 0.5], dtype=torch.float64))


class Case(NamedTuple):
    """A strategy on a question, or with None the question's default."""

    goal: str
    strategy: str | None
    constrained: bool = False

    @property
    def label(self) -> str:
        question = self.goal.partition(":")[0] + (", constrained" if self.constrained else "")
        return f"{question}: {self.strategy or 'default'}"

    def space(self, dim: int) -> dict[str, Any]:
        if self.goal == "reliability":
            return {f"x{i}": gs.Random("norm", mean=0.5, std=_SPREAD) for i in range(dim)}
        scatter = _SCATTER if self.goal == "yield" else None
        return {f"x{i}": gs.Real(0, 1, std=scatter) for i in range(dim)}

    def simulate(self, x: Tensor) -> dict[str, Tensor]:
        if self.goal == "match":
            return {"y": response(x)}
        has_second = self.constrained or self.goal == "pareto"
        return {"y": ripples(x)} | ({"g": margin(x)} if has_second else {})

    @property
    def question(self) -> Any:
        if self.goal == "match":
            return gs.Match(MEASURED, 0.02)
        return gs.Pareto(minimize=["y", "g"]) if self.goal == "pareto" else self.goal


def _cases(goal: str, strategies: str, constrained: bool = False) -> list[Case]:
    return [Case(goal, name, constrained) for name in (None, *strategies.split())]


CASES = [
    *_cases("min", "ei gei poi lcb wb1 wb2 thompson mean nei qei kg mes gibbon jes gittins"),
    *_cases("min", "cool switch trust-region random sobol")[1:],
    *_cases("min", "ei feasible islands", constrained=True),
    *_cases("band:0.5:0.9", "qor band-variance straddle"),
    *_cases("near-min:0.2", ""),
    *_cases("pareto", "parego"),
    *_cases("approximate", "wb3 max-variance imse dual mepe model-error lola-voronoi voronoi"),
    *_cases("match", ""),
    *_cases("reliability", "", constrained=True),
    *_cases("yield", "", constrained=True),
]


def _samples(dim: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return 0.02 + 0.96 * torch.rand(SIZES[dim], dim, generator=generator, dtype=torch.float64)


def study_of(case: Case, dim: int, options: argparse.Namespace) -> Callable[[int], None]:
    """Return a step of a study that has its samples, and has taken one step."""
    constraints = ["g <= 0"] if case.constrained else []
    settings = {"initial": 0, "seed": options.first_seed, "device": options.device}
    study = gs.Study(case.space(dim), case.question, case.strategy, constraints, **settings)
    x = _samples(dim, options.first_seed)
    study.tell(x, case.simulate(x))

    def step(count: int) -> None:
        x = study.ask(count)
        study.tell(x, case.simulate(x))

    step(1)
    return step


def by_study(case: Case, dim: int, options: argparse.Namespace) -> list[float]:
    step = study_of(case, dim, options)
    return [cpu_timed(step, count)[1] for count in _BATCHES]


def by_compare(case: Case, dim: int, options: argparse.Namespace) -> list[float]:
    problem = gs.problems.Problem(
        "ripples",
        response if case.goal == "match" else ripples,
        case.space(dim),
        limits={"g": margin} if case.constrained else {},
        objectives={"g": margin} if case.goal == "pareto" else None,
        reference={"y": 3.0, "g": 1.5} if case.goal == "pareto" else None,
    )

    def run(count: int) -> None:
        gs.compare(
            problem,
            {"strategy": case.strategy},
            goal=case.question,
            seeds=range(options.first_seed, options.first_seed + _SEEDS),
            initial=SIZES[dim],
            budget=SIZES[dim] + count,
            batch=count,
            workers=1,
            device=options.device,
            progress=False,
        )

    return [cpu_timed(run, count)[1] / _SEEDS for count in _BATCHES]


def by_command(case: Case, dim: int, options: argparse.Namespace) -> list[float]:
    x = _samples(dim, options.first_seed)
    table = pd.DataFrame(x.numpy(), columns=list(case.space(dim)))
    outputs = case.simulate(x)
    flags = [f"--device={options.device}"]
    flags += [] if case.goal == "reliability" else [f"--bounds={name}=0:1" for name in table]
    flags += [f"--strategy={case.strategy}"] if case.strategy else []
    flags += ["--constraint=g<=0"] if case.constrained else []
    if case.goal in ("reliability", "yield"):
        scatter = f"norm:mean=0.5:std={_SPREAD}" if case.goal == "reliability" else _SCATTER
        flags += [f"--scatter={name}={scatter}" for name in table]
    goal = "pareto:min=y:min=g" if case.goal == "pareto" else case.goal

    with tempfile.TemporaryDirectory() as folder:
        if case.goal == "match":
            table[[f"y{place}" for place in range(len(_TIMES))]] = outputs["y"].numpy()
            measured = Path(folder) / "measured.csv"
            pd.DataFrame({"y": MEASURED.numpy(), "y_noise": 0.02}).to_csv(measured, index=False)
            flags += ["--output=y*", f"--measured={measured}"]
        else:
            table = table.assign(**{name: values.numpy() for name, values in outputs.items()})
            flags += [f"--output={name}" for name in outputs]
        table.to_csv(Path(folder) / "runs.csv", index=False)
        command = ["suggest", str(Path(folder) / "runs.csv"), f"--goal={goal}", *flags]
        return [cpu_timed(_run_quietly, [*command, f"--count={count}"])[1] for count in _BATCHES]


def _run_quietly(command: list[str]) -> None:
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            cli.main(command)
    except SystemExit as stop:
        assert not stop.code, said.getvalue()


INTERFACES = {"study": by_study, "compare": by_compare, "command": by_command}


def main() -> None:
    options = arguments(__doc__, INTERFACES)
    sizes = list(SIZES)[:1] if options.quick else list(SIZES)
    cases = [case for case in CASES if not (options.quick and case.strategy)]
    header = ["Case", *(f"{name}, {dim} inputs" for name in options.only for dim in sizes)]
    rows = [header]
    with one_thread(), warnings.catch_warnings(action="ignore"):
        for case in cases:
            cells = []
            for name in options.only:
                if (name, case.goal) == ("compare", "yield"):  # which cannot be compared
                    cells += [""] * len(sizes)
                    continue
                if case.strategy is None:  # nobody pays for an import
                    INTERFACES[name](case, sizes[0], options)
                    gc.freeze()
                times = [INTERFACES[name](case, dim, options) for dim in sizes]
                cells += [f"{1000 * one:,.0f} / {1000 * ten:,.0f}" for one, ten in times]
            rows.append([case.label, *cells])
            print(*rows[-1], sep="; ", flush=True)
    print(f"\n{markdown(rows)}")


if __name__ == "__main__":
    main()
