"""Whatever is reused carries the identity of what made it, and a failed write changes nothing."""

import errno
import fcntl
import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.core.fingerprint import changes, state_of
from gpsample.storage import database

SQUARE = {"a": (0, 1), "b": (0, 1)}


def first(a, b):
    return a + b


def second(a, b):
    return 100 + a * b


@pytest.mark.parametrize("stored", [False, True])
def test_previous_results_of_another_simulator_are_named(tmp_path, stored):
    old = gs.run(first, SQUARE, "min", budget=6, path=tmp_path / "old")
    previous = old.path if stored else old
    assert not gs.run(first, SQUARE, "max", budget=7, previous=previous).caveats
    with pytest.warns(gs.GpsampleWarning, match="first 6 results .* was first, not second"):
        gs.run(second, SQUARE, "min", budget=7, previous=previous, path=tmp_path / "new")
    assert "was first, not second" in gs.Study.load(tmp_path / "new").summary()


@pytest.mark.parametrize("way", ["path", "previous"])
def test_other_units_are_named(tmp_path, way):
    gs.run(first, SQUARE, "min", budget=6, path=tmp_path, units={"a": "mm"})
    with pytest.warns(gs.GpsampleWarning, match="a in mm, not m"):
        gs.Study(SQUARE, "min", units={"a": "m"}, **{way: tmp_path})


def test_resuming_notices_a_value_that_the_simulator_reads(tmp_path):
    settings, calls = {"load": 1.0}, []

    def simulator(a, b):
        calls.append(a)
        return settings["load"] * a + b

    for budget in 5, 6:
        gs.run(simulator, SQUARE, "min", budget=budget, path=tmp_path)
    settings["load"] = 2.0
    with pytest.warns(gs.GpsampleWarning, match=r"first 6 results .* settings\['load'\]"):
        gs.run(simulator, SQUARE, "min", budget=7, path=tmp_path)


def test_an_edited_script_is_named_on_the_command_line(cli):
    Path("study.toml").write_text(
        f"goal = 'min'\nbudget = 5\n[inputs]\na = [0, 1]\n"
        f"[simulator]\ncommand = ['{sys.executable}', '-S', 'sim.py', '{{a}}']\n"
    )
    Path("sim.py").write_text("import sys; print(float(sys.argv[1]) ** 2)")
    assert cli("run study.toml --out old")[0] == 0
    Path("sim.py").write_text("import sys; print(1000 * float(sys.argv[1]) ** 2)")
    with warnings.catch_warnings(action="always"):
        assert "change to sim.py" in cli("run study.toml --from old --out new --budget 6")[2]


@contextmanager
def full_disk():
    def write(*_):
        raise gs.StoreError("The disk is full.")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(gs.StoreError):
        patch.setattr(database, "write", write)
        yield


@given(st.sets(st.integers(0, 3), min_size=1))
def test_a_call_that_cannot_be_stored_changes_nothing(tmp_path_factory, failing):
    study, twin = (gs.Study(SQUARE, "min", path=p) for p in (tmp_path_factory.mktemp("s"), None))
    calls = [
        lambda own: own.ask(4),
        lambda own: own.tell(own.pending[:2], [1, 2]),
        lambda own: own.tell([[0.5, 0.5]], [3]),
        lambda own: own.cancel(own.pending[:1]),
    ]
    for index, call in enumerate(calls):
        if index in failing:
            with full_disk():
                call(study)
        call(study), call(twin)
    study.close()
    for own in study, gs.Study.load(study.path):
        assert own.y.tolist() == [1, 2, 3] and torch.equal(own.pending, twin.pending)


@pytest.mark.parametrize(
    ("where", "code", "words"),
    [((fcntl, "flock"), errno.ENOLCK, "local disk"), ((os, "open"), errno.EROFS, "may write to")],
)
def test_a_folder_that_cannot_hold_a_study_says_what_to_do(
    tmp_path, monkeypatch, where, code, words
):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(gs.StoreError, match=words):
        patch.setattr(*where, refuse)
        gs.Study(SQUARE, "min", path=tmp_path)


def bound_with(args, net):
    def bound(mean, std, best):
        return args.beta * net(std[..., None])[..., 0] - mean

    return bound


def test_a_comparison_runs_again_what_has_changed_and_says_what_it_reuses(tmp_path, capsys):
    args, net = SimpleNamespace(beta=1.0), torch.nn.Linear(1, 1).double().requires_grad_(False)
    net.weight.fill_(1)

    def compare():
        entries = {"own": bound_with(args, net), "ei": "ei"}
        return gs.compare("branin", entries, seeds=2, budget=9, initial=8, path=tmp_path)

    before = compare()
    assert (before.reused, compare().reused) == (0, 4)
    assert "Reused 4 of 4 runs" in capsys.readouterr().err
    args.beta = 30.0
    assert (after := compare()).reused == 2
    assert not torch.equal(*(own.samples("branin", "own")[0] for own in (before, after)))
    net.weight.fill_(2)
    assert compare().reused == 2


VALUES = st.floats(allow_nan=False) | st.text(max_size=3) | st.lists(st.integers(), max_size=3)
HOLDERS = {
    "attribute": lambda value: SimpleNamespace(beta=value),
    "item": lambda value: {"beta": value},
    "list": lambda value: [0, value],
    "closure": lambda value: lambda: value,
    "default": lambda value: lambda beta=value: beta,
}


@given(VALUES, VALUES, st.lists(st.sampled_from([*HOLDERS]), max_size=3))
def test_a_changed_value_is_noticed_however_it_is_held(one, other, holders):
    def held(value):
        for holder in holders:
            value = HOLDERS[holder](value)
        return state_of(lambda: value)

    assert not changes(held(one), held(one))
    if type(one) is type(other):
        assert bool(changes(held(one), held(other))) == (repr(one) != repr(other))
