"""Runs in the files that IOHanalyzer reads (de Nobel et al. 2024)."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.trace import Trace
from gpsample.core import InputError
from gpsample.core.files import write_file

_VERSION = "0.3.18"  # of the ioh logger whose files these follow
_LABEL = re.compile(r"(?:f(?P<number>\d+) )?(?P<name>.+?)(?: \(\d+D\))?", re.DOTALL)


def check_folder(folder: Path) -> None:
    """Refuse one that is in use, since IOHanalyzer would read old and new files as one."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder; name a new one for the export.")


def write(
    folder: Path, traces: Mapping[tuple[str, str], list[Trace]], measures: Mapping[str, Measure]
) -> None:
    """A folder for each strategy, with an index for each function and its data for each size."""
    check_folder(folder)
    dims = {problem: runs[0].x.shape[1] for (problem, _), runs in traces.items()}
    functions = _functions(dims)
    by_strategy: dict[str, dict[tuple[int, str], list[str]]] = defaultdict(dict)
    for problem, strategy in traces:
        by_strategy[strategy].setdefault(functions[problem], []).append(problem)
    for place, (strategy, own) in enumerate(by_strategy.items(), 1):
        home = folder / f"{place}-{_safe(strategy)}"
        for (number, name), problems in own.items():
            stem, scenarios = f"f{number}_{_safe(name)}", []
            for problem in problems:
                path = f"data_{stem}/IOHprofiler_f{number}_DIM{dims[problem]}.dat"
                runs = _write_runs(home / path, traces[problem, strategy], measures[problem])
                scenarios.append({"dimension": dims[problem], "path": path, "runs": runs})
            index = {
                "version": _VERSION,
                "suite": "unknown_suite",
                "function_id": number,
                "function_name": name,
                "maximization": measures[problems[0]].sign < 0,
                "algorithm": {"name": strategy, "info": measures[problems[0]].name},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": scenarios,
            }
            write_file(home / f"IOHprofiler_{stem}.json", json.dumps(index, indent=1).encode())


def _functions(dims: Mapping[str, int]) -> dict[str, tuple[int, str]]:
    """Each problem's function, by number and name. BBOB's keep theirs; others count from 101."""
    numbers: dict[str, int] = {}
    found: dict[str, tuple[int, str]] = {}
    for problem, dim in dims.items():
        parts = _LABEL.fullmatch(problem)
        number, name = parts.groups() if parts else (None, problem)
        own = int(number or numbers.setdefault(name, 101 + len(numbers)))
        if any(own == other and (dims[p] == dim or name != n) for p, (other, n) in found.items()):
            name, own = problem, numbers.setdefault(problem, 101 + len(numbers))
        found[problem] = own, name
    return found


def _write_runs(path: Path, runs: list[Trace], measure: Measure) -> list[dict[str, Any]]:
    """Write each evaluation that changed the metric, and the last. Return the runs' summaries."""
    lines, summaries = [], []
    for run in runs:
        values = run.columns.get(measure.name, np.zeros(0))
        if not len(rows := np.flatnonzero(np.isfinite(values))):
            continue
        rows = np.union1d(rows[np.diff(values[rows], prepend=np.inf) != 0], rows[-1:])
        lines += ["evaluations raw_y", *(f"{row + 1} {values[row]:.17g}" for row in rows)]
        row = int(rows[np.argmin(measure.sign * values[rows])])
        best = {"evals": row + 1, "y": float(values[row]), "x": run.x[row].tolist()}
        summaries.append({"instance": run.seed + 1, "evals": len(run.x), "best": best})
    write_file(path, "".join(f"{line}\n" for line in lines).encode())
    return summaries


def _safe(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9.=-]+", "_", name)[:80]
