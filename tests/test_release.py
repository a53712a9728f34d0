"""Programs written against a release keep working, and the files that it stored open and resume.

Each `tests/stored/interface-*.json` is what `interface()` gave at that release.
"""

import inspect
import io
import json
import math
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import typer

import gpsample as gs
from gpsample import gest
from gpsample.cli import app
from gpsample.strategies import ascent, outlook
from gpsample.strategies.catalogue import STRATEGIES

STORED = Path(__file__).parent / "stored"
MODULES = [gs, gs.strategies, gs.criteria, gs.problems, gs.metrics, gs.report, gs.extending, gest]


def parameters(function):
    """Each parameter's name, whether it goes by position or by keyword, and its default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # an attribute, or a built-in
        return []
    plain = (str, int, float, tuple, type(None))
    return [
        f"{p.name} {p.kind.name} "
        + ("required" if p.default is p.empty else repr(p.default) * isinstance(p.default, plain))
        for p in found
    ]


def members(kind):
    own = {name for base in kind.__mro__ for name in getattr(base, "__annotations__", ())}
    foreign = {*dir(OSError), *dir(tuple)}
    return sorted(name for name in own | {*dir(kind)} - foreign if name[0] != "_")


def interface():
    named = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    named |= {"Ascent": ascent.Ascent, "Aim": ascent.Aim, "Outlook": outlook.Outlook}
    found = {name: parameters(thing) for name, thing in named.items()}
    for name, kind in named.items():
        for member in members(kind) if isinstance(kind, type) else ():
            # The library calls a strategy's hooks by position, so only their names are fixed.
            hook = issubclass(kind, ascent.Ascent) and member not in ("propose", "appraise")
            found[f"{name}.{member}"] = [] if hook else parameters(getattr(kind, member, None))
    found |= {f"strategy {name}": parameters(make) for name, make in STRATEGIES.items()}
    found |= {f"problem {name}": [] for name in gs.problems.names()}
    top = typer.main.get_command(app)
    for name, command in {"gpsample": top, **top.commands}.items():
        for p in command.params:
            kind = f"{p.param_type_name} {'required' if p.required else ''}"
            found |= {f"command {name} {flag}": [f"{p.nargs} {kind}"] for flag in p.opts}
            found |= {f"command {name} {flag}": [] for flag in p.secondary_opts}
    return found


def breaks(old, new):
    """Whether a call that suited the parameters `old` could fail, or differ, with `new`."""
    placed = [p for p in old if "POSITIONAL" in p]
    added = [p for p in new if p not in old]
    required = any(p.endswith("required") and "VAR_" not in p for p in added)
    return new[: len(placed)] != placed or not {*old} <= {*new} or required


@pytest.mark.parametrize("listed", [*STORED.glob("interface-*.json")], ids=lambda path: path.stem)
def test_every_released_name_signature_flag_and_strategy_option_holds(listed):
    released, present = json.loads(listed.read_text("utf-8")), interface()
    assert [name for name in released if name not in present] == []
    assert {k: present[k] for k, old in released.items() if breaks(old, present[k])} == {}


def test_a_break_is_told_from_an_addition():
    old = parameters(lambda a, b=1, *, c=2: 0)
    assert not breaks(old, parameters(lambda a, b=1, more=0, *, c=2, d=3: 0))
    for changed in (
        lambda b, a=1, *, c=2: 0,
        lambda a, more=0, b=1, *, c=2: 0,
        lambda a, b=5, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert breaks(old, parameters(changed))


def test_a_strategy_written_as_the_released_manual_said_proposes_what_lcb_does():
    class Bound(ascent.Ascent):
        def aim(self, outlook):
            outlook.scene.memory["best"] = outlook.best
            assert outlook.forecast(outlook.known).outputs.mean.shape[:2] == (1, 1)
            return ascent.Aim(lambda forecast: 2 * forecast.std - forecast.mean)

    class Same(gs.strategies.Infill):
        def aim(self, outlook):
            calls.append(outlook.picked)
            return super().aim(outlook)

    branin, calls = gs.problems.get("branin"), []
    lcb, *own = (
        gs.run(branin, branin.space, "min", strategy, budget=10, batch=2, initial=8).x
        for strategy in ("lcb", Bound(), Same(gs.criteria.lcb))
    )
    assert calls == [0, 1] and torch.equal(own[1], lcb)
    torch.testing.assert_close(own[0], lcb, atol=0.05, rtol=0)


def panel(thickness, plies, metal, load):
    if plies == 7:
        raise RuntimeError("the mesh is inverted")
    mass = thickness * plies * {"steel": 7.8, "aluminium": 2.7, "titanium": 4.5}[metal]
    return {"mass": mass, "stress": load / (thickness * plies) ** 1.5, "cost": math.log(mass)}


def stack(x):
    return x[..., 0] * x[..., 1]


PANEL_LIMITS = [gs.Constraint("stress", high=3), gs.Constraint(stack, high=20)]


@pytest.mark.filterwarnings("ignore:.* runs failed")
def test_the_stored_mixed_study_opens_whole_and_resumes(tmp_path):
    shutil.copy(STORED / "study-1-mixed.sqlite", tmp_path / "study.sqlite")
    study, rows = gs.Study.load(tmp_path), pd.read_csv(STORED / "study-1-mixed.csv")
    rows.loc[rows.status == "pending", "stack"] = math.nan  # the function itself is not stored
    pd.testing.assert_frame_equal(study.to_frame()[rows.columns], rows.fillna({"error": ""}))
    assert study.goal == gs.Band(20, 40, output="mass") and study.units == {"mass": "kg"}
    assert study.bounds == {"stress": (-math.inf, 3), "stack": (-math.inf, 20)}
    assert (len(study), len(study.pending), len(study.errors)) == (24, 3, 2)

    with gs.Study.load(tmp_path, constraints=PANEL_LIMITS) as resumed:
        gs.advance(resumed, panel, budget=31, batch=4)
    again = gs.Study.load(tmp_path)
    assert torch.equal(again.x[:27], torch.cat([study.x, study.pending]))
    assert len(again) == 31 and again.inside[27:].any() and stack(again.x).max() <= 20


def compare_as_stored(folder, seeds):
    settings = {"budget": 12, "initial": 6, "batch": 2, "surrogate": gs.Kriging("matern52")}
    problems, strategies = ["branin", "sasena2"], [None, "gei:g=3", "sobol"]
    return gs.compare(problems, strategies, seeds=seeds, path=folder, **settings)


@pytest.mark.slow
def test_the_stored_comparison_opens_whole_and_resumes(tmp_path):
    shutil.copytree(STORED / "comparison-1", tmp_path, dirs_exist_ok=True)
    rows = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(gs.Comparison.load(tmp_path).runs[rows.columns], rows)
    runs = compare_as_stored(tmp_path, seeds=3).runs
    # The seconds too are those stored, so nothing has run again.
    pd.testing.assert_frame_equal(runs[runs.seed < 2].reset_index()[rows.columns], rows)
    assert len(runs) == 1.5 * len(rows)


def test_the_stored_study_file_means_what_it_did():
    file = gs.StudyFile.read(STORED / "study-1.toml")
    assert file.simulator.timeout == 600 and [*file.simulator.outputs] == ["mass", "stress"]
    assert file.arguments["space"] == {
        "width": gs.Real(0.01, 0.1, log=True),
        "plies": gs.Integer(2, 12),
        "material": gs.Choice(["steel", "aluminium"]),
        "angle": gs.Real(0, 45),
    }
    assert file.arguments["constraints"] == [gs.Constraint("stress", high=200)]
    wanted = {"goal": "min:output=mass", "budget": 60, "workers": 10, "retries": 1, "seed": 4}
    assert wanted.items() <= file.arguments.items()


def test_archives_that_an_old_numpy_gave_a_stray_array(tmp_path, monkeypatch):
    def work(folder):
        sizes = {"budget": 7, "path": tmp_path / folder}
        study = gs.run(lambda x: x[0], [(0, 1)], "min", **sizes)
        study.model.save(tmp_path / folder / "model.npz")
        model = gs.KrigingModel.load(tmp_path / folder / "model.npz")
        gs.compare("branin", "sobol", seeds=2, **sizes)
        found = gs.Study.load(tmp_path / folder).ask(1), model.predict([[0.5]]).mean
        return [x.tolist() for x in found], gs.Comparison.load(tmp_path / folder).runs.y.tolist()

    expected, savez = work("plain"), np.savez_compressed
    for name in "savez", "savez_compressed":
        monkeypatch.setattr(np, name, partial(with_stray, savez))
    assert work("stray") == expected


def with_stray(savez, file, **arrays):
    savez(buffer := io.BytesIO(), **arrays)
    np.save(stray := io.BytesIO(), False)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr("allow_pickle.npy", stray.getvalue())
    file.write(buffer.getvalue())
