"""Whole commands, imports and all."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace

import numpy as np

from benchmarks.common import DATA, timed
from benchmarks.speed.jobs import Row, Rows

DEMO = """
import time, gpsample as gs
problem, write = gs.problems.get("hartmann6"), gs.report.write
marks = [time.perf_counter()]
study = gs.run(problem, problem.space, "near-min:0.5", vectorized=True, path="run", **{})
marks.append(time.perf_counter())
study.summary()
marks.append(time.perf_counter())
path = write(study, "report.html")
marks.append(time.perf_counter())
print(*(later - earlier for earlier, later in zip(marks, marks[1:])), path.stat().st_size / 1e6)
"""
PAGE = """
import time, torch, gpsample as gs
problem, write = gs.problems.get("hartmann6", dim={dim}), gs.report.write
x = torch.rand(200, {dim}, generator=torch.Generator().manual_seed(0)).double()
study = gs.Study(problem.space, "min", initial=0, device="{device}")
study.tell(x, problem(x))
started = time.perf_counter()
write(study, "report.html")
print(time.perf_counter() - started)
"""


def demo(options: Namespace) -> Rows:
    """What `make demo` runs."""
    settings = {"budget": 61 if options.quick else 301, "batch": 10, "device": options.device}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    command = "-m", "gpsample", "run", "hartmann6", "--goal=near-min:0.5", "--out=run", *flags
    ours = _in_turns(options, *command)
    run, answer, page, size = map(float, _python("-c", DEMO.format(settings)).split())
    notes = f"The run takes {run:.1f} s, finding the parts {answer:.1f} s and the page {page:.1f} s"
    yield Row("`make demo`", ours, notes=f"{notes}, for {size:.1f} MB")


def suggest(options: Namespace) -> Rows:
    """Ten designs from the crossed barrel's table, if GPSAMPLE_DATA has it."""
    if not (table := DATA.resolve() / "crossed_barrel.csv").exists():
        print(f"`suggest` is left out, as there is no {table}.", file=sys.stderr)
        return
    flags = "--output=toughness", "--goal=band:30:40", "--count=10", f"--device={options.device}"
    ours = _in_turns(options, "-m", "gpsample", "suggest", str(table), *flags)
    bare = min(timed(_python, "-c", "import torch, pandas")[1] for _ in range(3))
    notes = f"Importing torch and pandas alone takes {bare:.1f} s"
    yield Row("`suggest` on 1,800 rows", ours, notes=notes)


def page(options: Namespace) -> Rows:
    """The page of 200 samples in many inputs, with its fit."""
    code = PAGE.format(dim=(dim := 100 if options.quick else 1000), device=options.device)
    ours = float(np.median([float(_python("-c", code)) for _ in _turns(options)]))
    yield Row(f"A page for {dim:,} inputs", ours)


def _in_turns(options: Namespace, *command: str) -> float:
    """The median seconds of a command, after a turn that compiles its modules."""
    return float(np.median([timed(_python, *command)[1] for _ in [0, *_turns(options)]][1:]))


def _turns(options: Namespace) -> range:
    return range(1 if options.quick else 3)


def _python(*arguments: str) -> str:
    """What Python prints in an empty folder."""
    # An installed package is not compiled at every start.
    names = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryDirectory() as folder:
        settings = {"env": names, "cwd": folder, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **settings).stdout
