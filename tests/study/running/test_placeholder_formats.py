"""What a study records is what its program ran, or else it is refused before the first run."""

import sys

import pytest

import gpsample as gs


def echo(deck, folder):
    """A program whose result is the first number of its template."""
    (folder / "deck").write_text(deck)
    code = "print(open('deck').read().split()[0])"
    line = [sys.executable, "-S", "-c", code]
    return gs.Command(line, templates="deck", directory=folder, folder="runs")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "entry"),
    [("{C:.1e}", gs.Real(1e-7, 1e-5, log=True)), ("{C:>9.2f}", gs.Real(0.124, 0.876))],
)
def test_a_rounded_value_is_recorded_as_it_was_run(place, entry, tmp_path):
    points = [[entry.low], [entry.high], [entry.high / 3]]
    program, settings = echo(place, tmp_path), {"initial": points, "path": tmp_path / "study"}
    gs.run(program, {"C": entry}, "min", budget=4, **settings)
    study = gs.Study.load(settings["path"])
    assert len(study) == 4 and study.x[:, 0].tolist() == study.y.tolist()
    assert entry.low <= study.x.min() and study.x.max() <= entry.high and not len(study.pending)


@pytest.mark.parametrize(
    ("deck", "space", "settings", "words"),
    [
        ("{C:f}", {"C": (1e-7, 1e-5)}, {}, "too few digits"),
        ("{C:.3f}", {"C": gs.Real(1e-4, 1, log=True)}, {}, "too few digits"),
        ("{C:d}", {"C": (0, 1)}, {}, "cannot write"),
        ("{C:.1f}", {"C": gs.Real(0, 10, step=0.25)}, {}, "the value 0.25 as 0.2"),
        ("{C:.1e}", {"C": gs.Integer(100, 200)}, {}, "as 1.0e"),
        ("{C:.2f}", {"C": (0, 1)}, {"baseline": {"C": 0.125}}, "0.125 of the baseline"),
        ("{C:.2f}", {"C": (0, 1)}, {"candidates": [[0.5], [0.125]]}, "0.125 of the candidates"),
        (
            "{a:.2f} {b}",
            dict.fromkeys("ab", (0, 1)),
            {"constraints": "a + b = 0.02"},
            "break a rule",
        ),
        ("{Width}", {"width": (0, 1)}, {}, "write {width}"),
        ("{width} { width }", {"width": (0, 1)}, {}, "left as it is"),
        ("{width:.2.f}", {"width": (0, 1)}, {}, "left as it is"),
        ("{a} {w}", {"a": (0, 1), "width": (0, 1)}, {}, "'width' does not reach the program"),
        ("{a}", {"a": (0, 1), "mesh": gs.Fidelity({"c": 0.1, "f": 1})}, {}, "'mesh' does not"),
    ],
)
def test_an_input_that_would_not_arrive_is_refused(deck, space, settings, words, tmp_path):
    with pytest.raises(gs.InputError, match=words):
        gs.run(echo(deck, tmp_path), space, "min", budget=20, path=tmp_path / "study", **settings)
    assert [file.name for file in tmp_path.iterdir()] == ["deck"]


@pytest.mark.slow
def test_a_program_may_read_its_inputs_from_their_file_and_use_its_own_variables(tmp_path):
    (tmp_path / "sim.py").write_text("import json; print(json.load(open('inputs.json'))['a'])")
    (tmp_path / "job").write_text("echo ${A}")
    line = [sys.executable, "-S", "sim.py"]
    program = gs.Command(line, templates="job", directory=tmp_path, folder="runs")
    study = gs.run(program, {"a": (0, 1)}, "min", budget=2)
    assert study.y.tolist() == study.x[:, 0].tolist()
