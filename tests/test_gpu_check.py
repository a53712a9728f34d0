"""The command that checks a GPU survives its stages, and a plain study needs no absent package."""

import os
import subprocess
import sys

import pytest
from platformdirs import user_cache_dir

from benchmarks.gpu import ABSENT, table
from benchmarks.gpu.runner import Runner, Stage

STAGES = {
    "hangs": "with session.check('first'): pass\n    with session.check('second'): time.sleep(999)",
    "crashes": "session.report('early', '3 s')\n    os.abort()",
    "fails": "with session.check('wrong'): assert 1 > 2, 'not | so'\n    session.report('next')",
    "blocked": "import loky",
}
PLAIN_WORK = f"""
import sys, torch, gpsample as gs
from gpsample_kernels import threads
torch.set_num_threads(2)
threads._WINDOW = 0.001
x = torch.rand(600, 2).double()
gs.Kriging().fit(x, (4 * x).sin().sum(-1)).predict(x)
gs.run(lambda x: x[0] ** 2, [(0, 1)], "min", budget=8, path=sys.argv[1]).summary()
gs.compare("branin", ["ei", None], seeds=2, budget=9, path=sys.argv[1]).summary()
print([name for name in {ABSENT} if name in sys.modules])
"""


@pytest.mark.slow
def test_a_stage_that_hangs_or_crashes_stops_no_other(tmp_path, monkeypatch):
    for name, body in STAGES.items():
        (tmp_path / f"{name}.py").write_text(f"import os, time\ndef run(session):\n    {body}\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    stages = {name: Stage(name, weight=1) for name in STAGES}
    rows = Runner(tmp_path / "out", "cpu", quick=True).run(stages, seconds=80)
    assert [(row.stage, row.item, row.verdict) for row in rows] == [
        ("hangs", "first", table.PASSED),
        ("hangs", "second", table.RUNNING),
        ("hangs", "the stage", table.FAILED),
        ("crashes", "early", table.MEASURED),
        ("crashes", "the stage", table.FAILED),
        ("fails", "wrong", table.FAILED),
        ("fails", "next", table.MEASURED),
        ("blocked", "the stage", table.FAILED),
    ]
    written = (tmp_path / "out" / "table.md").read_text("utf-8")
    assert "stopped at its limit" in written and "not / so" in written and "named loky" in written


def test_the_table_stays_short_however_many_checks_there_are():
    rows = [table.Row("tests", f"bad {i}", table.FAILED, "long " * 99) for i in range(50)]
    rows += [table.Row("tests", f"good {i}", table.PASSED) for i in range(50)]
    text = table.markdown(rows)
    assert len(text) < 2500 and "42 more" in text and "50 passed" in text


@pytest.mark.slow
def test_a_fit_a_study_and_a_comparison_import_no_absent_package(tmp_path, monkeypatch):
    monkeypatch.setenv(
        "GPSAMPLE_CACHE", os.environ.get("GPSAMPLE_CACHE", user_cache_dir("gpsample"))
    )
    command = [sys.executable, "-c", PLAIN_WORK, tmp_path]
    assert subprocess.run(command, check=True, capture_output=True, text=True).stdout == "[]\n"
