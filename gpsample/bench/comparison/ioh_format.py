"""Runs in the files that IOHanalyzer reads (de Nobel et al. 2024)."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.core import InputError
from gpsample.core.files import write_file

_VERSION = "0.3.18"  # of the ioh logger whose files these follow
_LABEL = re.compile(r"(?:f(?P<number>\d+) )?(?P<name>.+?)(?: \(\d+D\))?", re.DOTALL)
_FIRST_FREE_NUMBER = 101  # BBOB's functions keep their own, which are lower


class _IohFunction(NamedTuple):
    """What IOHanalyzer takes for one function. Its problems differ in their number of inputs."""

    number: int
    name: str


def check_folder(folder: Path) -> None:
    """Refuse a folder that is in use, since IOHanalyzer would read old and new files as one."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder; name a new one for the export.")


def write(
    folder: Path, traces: Mapping[Pair, list[Trace]], measures: Mapping[str, Measure]
) -> None:
    """Write a folder for each strategy, with an index for each function and data for each size."""
    check_folder(folder)
    dims = {problem: runs[0].x.shape[1] for (problem, _), runs in traces.items()}
    functions = _functions(dims)
    by_strategy: dict[str, dict[_IohFunction, list[str]]] = defaultdict(dict)
    for problem, strategy in traces:
        by_strategy[strategy].setdefault(functions[problem], []).append(problem)

    for place, (strategy, by_function) in enumerate(by_strategy.items(), start=1):
        home = folder / f"{place}-{_safe(strategy)}"
        for function, problems in by_function.items():
            stem = f"f{function.number}_{_safe(function.name)}"
            scenarios = []
            for problem in problems:
                path = f"data_{stem}/IOHprofiler_f{function.number}_DIM{dims[problem]}.dat"
                runs = _write_runs(home / path, traces[problem, strategy], measures[problem])
                scenarios.append({"dimension": dims[problem], "path": path, "runs": runs})
            index = _index(function, strategy, measures[problems[0]]) | {"scenarios": scenarios}
            write_file(home / f"IOHprofiler_{stem}.json", json.dumps(index, indent=1).encode())


def _index(function: _IohFunction, strategy: str, measure: Measure) -> dict[str, Any]:
    return {
        "version": _VERSION,
        "suite": "unknown_suite",
        "function_id": function.number,
        "function_name": function.name,
        "maximization": measure.sign < 0,
        "algorithm": {"name": strategy, "info": measure.name},
        "attributes": ["evaluations", "raw_y"],
    }


def _functions(dims: Mapping[str, int]) -> dict[str, _IohFunction]:
    """Return the function of each problem, given their numbers of inputs by label."""
    numbers: dict[str, int] = {}

    def numbered(name: str) -> _IohFunction:
        return _IohFunction(numbers.setdefault(name, _FIRST_FREE_NUMBER + len(numbers)), name)

    functions: dict[str, _IohFunction] = {}
    for problem, dim in dims.items():
        parts = _LABEL.fullmatch(problem)
        if parts and parts["number"]:
            function = _IohFunction(int(parts["number"]), parts["name"])
        else:
            function = numbered(parts["name"] if parts else problem)
        is_taken = any(
            other.number == function.number and (dims[label] == dim or other != function)
            for label, other in functions.items()
        )
        functions[problem] = numbered(problem) if is_taken else function
    return functions


def _write_runs(path: Path, runs: list[Trace], measure: Measure) -> list[dict[str, Any]]:
    """Write each evaluation that changed the metric, and the last. Return the runs' summaries."""
    lines = []
    summaries = []
    for run in runs:
        values = run.columns.get(measure.name, np.zeros(0))
        measured = np.flatnonzero(np.isfinite(values))
        if not len(measured):
            continue
        changed = measured[np.diff(values[measured], prepend=np.inf) != 0]
        rows = np.union1d(changed, measured[-1:])
        lines.append("evaluations raw_y")
        lines += [f"{row + 1} {values[row]:.17g}" for row in rows]
        row = int(rows[np.argmin(measure.sign * values[rows])])
        best = {"evals": row + 1, "y": float(values[row]), "x": run.x[row].tolist()}
        summaries.append({"instance": run.seed + 1, "evals": len(run.x), "best": best})
    write_file(path, "".join(f"{line}\n" for line in lines).encode())
    return summaries


def _safe(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9.=-]+", "_", name)[:80]
