"""Whole commands, imports and all, beside the same commands of the first release."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace

import numpy as np

import release
from common import DATA, ROOT, timed
from jobs import Row, Rows

DEMO = """
import time, gpsample as gs
problem, write = gs.problems.get("hartmann6"), gs.report.write
marks = [time.perf_counter()]
study = gs.run(problem, problem.space, "near-min:0.5", vectorized=True, path="run", **{})
marks.append(time.perf_counter())
study.summary()
marks.append(time.perf_counter())
write(study, "report.html")
marks.append(time.perf_counter())
print(*(later - earlier for earlier, later in zip(marks, marks[1:])))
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
    ours, theirs = _in_turns(options, *command)
    run, answer, page = map(float, _python(ROOT, "-c", DEMO.format(settings)).split())
    notes = f"The run takes {run:.1f} s, finding the parts {answer:.1f} s and the page {page:.1f} s"
    yield Row("`make demo`", ours, release.NAME, theirs, notes, 2)


def suggest(options: Namespace) -> Rows:
    """Ten designs from the crossed barrel's table, if GPSAMPLE_DATA has it."""
    if not (table := DATA.resolve() / "crossed_barrel.csv").exists():
        print(f"`suggest` is left out, as there is no {table}.", file=sys.stderr)
        return
    flags = "--output=toughness", "--goal=band:30:40", "--count=10", f"--device={options.device}"
    ours, theirs = _in_turns(options, "-m", "gpsample", "suggest", str(table), *flags)
    bare = min(timed(_python, ROOT, "-c", "import torch, pandas")[1] for _ in range(3))
    notes = f"Importing torch and pandas alone takes {bare:.1f} s"
    yield Row("`suggest` on 1,800 rows", ours, release.NAME, theirs, notes, 4)


def page(options: Namespace) -> Rows:
    """The page of 200 samples in many inputs, with its fit."""
    code = PAGE.format(dim=(dim := 100 if options.quick else 1000), device=options.device)
    turns = [[float(_python(tree, "-c", code)) for tree in _trees()] for _ in _turns(options)]
    ours, theirs = np.median(turns, 0)
    yield Row(f"A page for {dim:,} inputs", ours, release.NAME, theirs, target=4)


def _in_turns(options: Namespace, *command: str) -> tuple[float, float]:
    """The median seconds of ours and of the release's, after a turn that compiles them."""
    turns = [
        [timed(_python, tree, *command)[1] for tree in _trees()] for _ in [0, *_turns(options)]
    ]
    return tuple(np.median(turns[1:], 0))


def _turns(options: Namespace) -> range:
    return range(1 if options.quick else 3)


def _trees() -> tuple[object, object]:
    return ROOT, release.source()


def _python(tree: object, *arguments: str) -> str:
    """What Python prints in an empty folder, with the gpsample that is in `tree`."""
    names = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{tree}/kernels"}
    names.pop(
        "PYTHONDONTWRITEBYTECODE", None
    )  # an installed package is not compiled at every start
    with tempfile.TemporaryDirectory() as folder:
        settings = {"env": names, "cwd": folder, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **settings).stdout
