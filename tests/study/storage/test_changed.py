"""A study whose simulator or units have changed stops, until `changed` says what its runs are."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpsample as gs

SPACE = {"a": (0, 1)}
STORED = Path(__file__).parents[2] / "stored"


def bowl(floor, centre=0.3):
    def simulator(a):
        return floor + (a - centre) ** 2

    return simulator


def files_in(folder):
    return {file: file.is_file() and file.read_bytes() for file in Path(folder).rglob("*")}


@pytest.fixture(params=["path", "previous", "previous study", "advance"])
def go_on(request, tmp_path):
    """Goes on from six runs of `bowl(0)`, in one of the ways to do so."""
    old = gs.run(bowl(0), SPACE, "min", budget=6, path=tmp_path / "old")
    where = {
        "path": {"path": tmp_path / "old"},
        "previous": {"previous": tmp_path / "old", "path": tmp_path / "new"},
        "previous study": {"previous": old, "path": tmp_path / "new"},
    }

    def call(simulator, **settings):
        if request.param == "advance":
            return gs.advance(old, simulator, **settings)
        return gs.run(simulator, SPACE, "min", **where[request.param], **settings)

    call.before = old.to_frame()
    return call


def test_a_changed_constant_is_refused_and_nothing_changes(go_on, tmp_path):
    before = files_in(tmp_path)
    with pytest.raises(gs.InputError, match="6 results are from before a change to floor; give"):
        go_on(bowl(5.36), budget=8)
    with pytest.raises(gs.InputError, match="it was simulator, not <lambda>"):
        go_on(lambda a: a, budget=8)
    with pytest.raises(gs.InputError, match="choose from accept, related"):
        go_on(bowl(5.36), budget=8, changed="yes")
    assert files_in(tmp_path) == before
    study = go_on(bowl(0), budget=7)
    assert len(study) == 7 and not study.caveats


def test_accepted_runs_count_with_a_caveat(go_on):
    study = go_on(bowl(1e-9), budget=7, changed="accept")
    assert study.y[:6].tolist() == go_on.before.y.tolist()
    assert (
        "first 6 results are from before a change to floor" in gs.Study.load(study._path).summary()
    )
    assert len(go_on(bowl(1e-9), budget=8).caveats) == 1


def test_related_runs_guide_and_are_kept_but_never_count(go_on):
    go_on(bowl(5.36), budget=4, changed="related")
    study = go_on(bowl(5.36), budget=6, changed="related")  # which now has nothing to settle
    for opened in study, gs.Study.load(study._path, related=[]):
        assert len(opened) == 6 and opened.y.min() == pytest.approx(5.36, abs=1e-3)
        assert opened.x[0, 0] == pytest.approx(0.3, abs=0.02)  # near the old runs' best
        assert len(opened.trust()) == 1 and not opened.caveats
        (earlier,) = opened.earlier_runs()
        pd.testing.assert_frame_equal(earlier, go_on.before)


def test_failed_runs_and_curves_are_kept_too_at_each_change(tmp_path):
    def scaled(factor):
        return lambda a: None if a > 0.8 else {"c": gs.Curve([0, 1], [a, factor])}

    settings = {"derived": {"top": "max(c)"}, "initial": [[0.1], [0.9]], "budget": 2}
    for factor in 2, 3, 4:
        with pytest.warns(gs.GpsampleWarning, match="1 of 2 runs failed"):
            gs.run(scaled(factor), SPACE, "min:top", path=tmp_path, changed="related", **settings)
    study = gs.Study.load(tmp_path)
    assert study.y[0] == 4 and "kept, but guide nothing" in study.caveats[0]
    for factor, runs in zip([2, 3], study.earlier_runs(), strict=True):
        assert runs.status.tolist() == ["ok", "failed"]
        assert runs.c[0].values.tolist() == [0.1, factor]


def test_the_runs_of_several_fidelities_are_set_aside(tmp_path):
    space = SPACE | {"mesh": gs.Fidelity({"coarse": 0.5, "fine": 1})}
    settings = {"initial": [{"a": a, "mesh": "fine"} for a in (0.1, 0.5, 0.9)], "path": tmp_path}
    gs.run(lambda a, mesh: a, space, "min", budget=3, **settings)
    study = gs.run(lambda a, mesh: 2 + a, space, "min", budget=3, changed="related", **settings)
    assert study.best.y == 2.1 and study.earlier_runs()[0].y.tolist() == [0.1, 0.5, 0.9]


def test_a_change_beside_a_new_goal_is_refused(tmp_path):
    gs.run(lambda a: {"f": a}, SPACE, "min:f", budget=3, path=tmp_path)
    with pytest.raises(gs.InputError, match="change to the code of <lambda>"):
        gs.run(lambda a: {"f": 2 * a, "heat": a}, SPACE, "min:heat", budget=5, path=tmp_path)
    assert gs.Study(SPACE, "min:heat", failed=-1, path=tmp_path).partial == [0, 1, 2]


@pytest.mark.parametrize("way", ["path", "previous"])
def test_another_unit_is_refused_unless_it_was_only_a_wrong_label(way, tmp_path):
    old = gs.run(bowl(0), SPACE, "min", budget=6, path=tmp_path, units={"a": "mm"})
    before, settings = files_in(tmp_path), {"units": {"a": "m"}, way: tmp_path}
    with pytest.raises(gs.InputError, match=r"unit of a \(from mm to m\).*only the label"):
        gs.Study(SPACE, "min", **settings)
    with pytest.raises(gs.InputError, match="from mm to m"):
        old.units = {"a": "m"}
    with pytest.raises(gs.InputError, match="numbers no longer hold"):
        gs.run(bowl(0, centre=0.0003), SPACE, "min", budget=7, changed="accept", **settings)
    assert files_in(tmp_path) == before
    study = gs.Study(SPACE, "min", changed="accept", **settings)
    assert study.x.equal(old.x) and study.units == {"a": "m"} and "mm to m" in study.caveats[0]


def test_runs_in_millimetres_guide_a_study_in_metres():
    spread_out = {"budget": 10, "initial": 10, "units": {"a": "mm"}}
    old = gs.run(bowl(0, centre=30), {"a": (10, 100)}, "min", **spread_out)
    question = bowl(0, centre=0.03), {"a": (0.01, 0.1)}, "min"
    settings = {"budget": 4, "units": {"a": "m"}, "previous": old}
    with pytest.raises(gs.InputError, match="and to its bounds, so their numbers no longer hold"):
        gs.Study(*question[1:], units={"a": "m"}, previous=old, changed="accept")
    study = gs.run(*question, changed="related", **settings)
    assert len(study) == 4 and study.x[0, 0] == pytest.approx(0.03, abs=1e-3)
    assert study.earlier_runs()[0].attrs["units"] == {"a": "mm"} and len(old) == 10


TIMES = np.linspace(0, 4, 12)  # the stored study's ended at 3


def decay(size, rate):
    return {"force": gs.Curve(TIMES, size * np.exp(-rate * TIMES)), "mass": size + rate / 2}


def bar(area, load):
    return {"stress": load / area, "mass": 2.7 * area}  # and its density was 7.8


@pytest.mark.parametrize(
    ("name", "simulator", "words"),
    [("curves", decay, "to TIMES;"), ("scatter", bar, "code of bar")],
)
def test_a_change_since_0_3_0_is_refused(name, simulator, words, tmp_path):
    if name == "scatter" and sys.version_info[:2] != (3, 11):
        pytest.skip("the stored code is Python 3.11's")
    shutil.copy(STORED / f"study-4-{name}.sqlite", tmp_path / "study.sqlite")
    before = files_in(tmp_path)
    with pytest.raises(gs.InputError, match=words):
        gs.advance(gs.Study.load(tmp_path), simulator, budget=30)
    assert files_in(tmp_path) == before


def test_a_study_goes_on_once_its_related_one_is_deleted(tmp_path):
    gs.run(bowl(0), SPACE, "min", budget=6, path=tmp_path / "old")
    settings = {"related": tmp_path / "old", "path": tmp_path / "new"}
    gs.run(bowl(1), SPACE, "min", budget=4, **settings)
    shutil.rmtree(tmp_path / "old")
    study = gs.run(bowl(1), SPACE, "min", budget=5, **settings)
    assert len(study) == 5 and "Related: old is" in study.summary()
    with pytest.raises(gs.InputError, match="Cannot read"):
        gs.Study(SPACE, "min", related=tmp_path / "other", path=tmp_path / "new")


def write_study(arguments=(), outputs=None, top=""):
    line = [sys.executable, "-S", "sim.py", "{a}", *arguments]
    patterns = "".join(
        f"outputs.{k} = '{v} {{number}}'\n" for k, v in (outputs or {"f": "f"}).items()
    )
    Path("study.toml").write_text(
        f"goal = 'min:f'\nbudget = 4\ninitial = 4\n{top}\n[inputs]\na = [1, 2]\n"
        f"[simulator]\ncommand = {json.dumps(line)}\n{patterns}"
    )


SCRIPT = "import sys\na = float(sys.argv[1])\nprint('f', a * a, 'g', 3 * a, 'h', 7 * a)\n"


@pytest.fixture
def first_run(cli):
    Path("sim.py").write_text(SCRIPT)
    write_study()
    assert cli("run study.toml --out out")[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("where", ["--out out", "--from out --out next"])
def test_a_changed_program_is_refused_on_the_command_line(where, first_run, cli):
    def refusal(options=""):
        before = files_in(".")
        status, _, said = cli(f"run study.toml {where} {options}")
        assert status == 2 and files_in(".") == before
        return said

    Path("out/.gpsample-written").unlink()  # as in a folder of 0.3.0
    write_study(["--fine"], {"f": "f", "g": "g"})
    assert "change to the command;" in refusal()
    assert "change to the command;" in refusal("--reparse")
    write_study(outputs={"f": "f", "g": "nowhere"})
    assert "No new output could be read" in refusal("--reparse")
    write_study(outputs={"f": "g"})
    assert "the pattern of f; give reparse" in refusal()
    write_study()
    Path("sim.py").write_text(SCRIPT.replace("a * a", "5 + a"))
    assert "change to the program sim.py" in refusal()
    assert cli(f"run study.toml {where} --changed related")[0] == 0
    told = pd.read_csv(f"{where.split()[-1]}/samples.csv")
    assert len(told) == 4 and told.f.tolist() == pytest.approx(5 + told.a)


@pytest.mark.slow
def test_a_wrong_pattern_is_read_again_with_the_right_one(first_run, cli):
    for pattern, factor in ("h", 7), ("g", 3):
        write_study(outputs={"f": "f", "g": pattern})
        assert cli("run study.toml --out out --reparse")[0] == 0
        told = pd.read_csv("out/samples.csv")
        assert len(told) == 4 and told.g.tolist() == pytest.approx(factor * told.a)
    assert cli("run study.toml --out out")[0] == 0 and not gs.Study.load("out").caveats
    shutil.rmtree("out/evaluations/00001")
    write_study(outputs={"f": "f", "g": "h"})
    assert "1 runs left no folder" in cli("run study.toml --out out --reparse")[2]


@pytest.mark.slow
def test_a_run_that_failed_for_a_wrong_pattern_is_read_again(tmp_path):
    def run(pattern, **settings):
        line = [sys.executable, "-S", "-c", "print('f', {a})"]
        program = gs.Command(line, outputs={"f": pattern})
        points = [[-0.5], [0.5]]
        return gs.run(
            program, {"a": (-1, 1)}, "min:f", budget=2, initial=points, path=tmp_path, **settings
        )

    with pytest.warns(gs.GpsampleWarning, match="1 of 2 runs failed"):
        run(r"f ([\d.]+)")
    assert run("f {number}", reparse=True).y.tolist() == [-0.5, 0.5]


@pytest.mark.slow
def test_a_project_goes_on_when_moved_commented_and_without_its_related_study(first_run, cli):
    write_study(top="related = ['out']")
    assert cli("run study.toml --out next")[0] == 0
    Path("moved").mkdir()
    for name in "study.toml", "next":
        shutil.move(name, "moved")
    Path("moved/sim.py").write_text(f"# The simulator.\n{SCRIPT}")
    shutil.rmtree("out")
    for more in "--budget 5", "--budget 6 --related out":
        status, _, said = cli(f"run moved/study.toml --out moved/next {more}")
        assert status == 0 and "Related: out is" in said


@pytest.mark.slow
def test_a_changed_template_or_a_script_edited_during_the_run_is_refused(tmp_path):
    def run(**settings):
        line = [sys.executable, "-S", "{directory}/sim.py", "1"]
        program = gs.Command(
            line, templates="deck", outputs={"f": "f {number}"}, directory=tmp_path
        )
        return gs.run(program, SPACE, "min:f", budget=2, path=tmp_path / "out", **settings)

    (tmp_path / "deck").write_text("{a}")
    (tmp_path / "sim.py").write_text(SCRIPT)
    run(callback=lambda _: (tmp_path / "sim.py").write_text(SCRIPT + "print('f', 0)"))
    (tmp_path / "deck").write_text("2 * {a}")
    with pytest.raises(gs.InputError, match=r"to the template deck, the program sim\.py;"):
        run()
