"""Any one goal can be taken out of the package, and the others still work."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpsample as gs
import gpsample_kernels
from gpsample import registry

PROGRAM = """
import sys
from pathlib import Path

import gpsample as gs

EXACT = {"a": (0, 1)}
QUESTIONS = {
    "optimum": lambda: (EXACT, "min:f"),
    "region": lambda: (EXACT, "band:0.1:0.3:output=f"),
    "pareto": lambda: (EXACT, "pareto:min=f:min=g"),
    "approximation": lambda: (EXACT, "approximate:output=f"),
    "calibration": lambda: (EXACT, gs.Match({"f": 0.04, "g": 0.5}, noise=0.01)),
    "reliability": lambda: ({"a": gs.Random("norm", loc=0.5, scale=0.1)}, "reliability"),
}


def simulator(a):
    return {"f": (a - 0.3) ** 2, "g": 1 - a}


assert Path(gs.__file__).parent.parent == Path.cwd()
for folder in sys.argv[1:]:
    space, goal = QUESTIONS[folder]()
    study = gs.run(simulator, space, goal, constraints="g <= 0.8", budget=7, initial=6, path=folder)
    assert "How far to trust it" in gs.report.html(study), folder
"""


@pytest.mark.slow
@pytest.mark.parametrize("removed", registry.FOLDERS)
def test_without_one_goal_the_others_run_onto_a_page(removed, tmp_path):
    package = tmp_path / "gpsample"
    shutil.copytree(Path(gs.__file__).parent, package)
    shutil.rmtree(package / "goals" / removed)
    source = (package / "registry.py").read_text("utf-8")
    line = f'    "{removed}",\n'
    assert source.count(line) == 1
    (package / "registry.py").write_text(source.replace(line, ""), "utf-8")

    kernels = Path(gpsample_kernels.__file__).parent.parent
    others = [folder for folder in registry.FOLDERS if folder != removed]
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM, *others],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(kernels)])},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
