"""A program's numbers are read whole, and its placeholders are filled by their exact names."""

import math
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.core import numbers
from gpsample.study.running import printed
from gpsample.study.running.placeholders import filled
from gpsample.study.running.printed import Printed

MASS = "mass: {number}"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")

    def call(text, source=MASS):
        (folder / "stdout.txt").write_text(text, "utf-8")
        return Printed.of("mass", source).read(folder)

    return call


@pytest.mark.parametrize(
    ("text", "source", "value"),
    [
        ("mass: 1,234.5", MASS, 1234.5),
        ("mass: 1,234,567", MASS, 1234567),
        ("mass: 1'234.5 kg", MASS, 1234.5),
        ("mass: 1.234567-105", MASS, 1.234567e-105),
        ("mass: −2.5D+01", MASS, -25),
        ("mass: 1.234", MASS, 1.234),
        ("mass: 12.5kg", MASS, 12.5),
        ("mass: 12.5, cost: 3", MASS, 12.5),
        ("mass: 12.5,3.5", MASS, 12.5),
        ("It has mass: 12.", MASS, 12),
        ("mass: 1.2345-2.3456", MASS, 1.2345),
        ("mass: 3\nmass: 4\nmass: conserved", MASS, 4),
        ("mass: 12,5", {"pattern": MASS, "decimal": ","}, 12.5),
        ("mass: 1.234,5", {"pattern": MASS, "decimal": ","}, 1234.5),
        ("mass: 12,5", {"pattern": MASS, "decimal": "."}, 12),
        ("mass: 7 kg\nmass: 1,234.5 kg", MASS + " kg", 1234.5),
        ("mass,12,5,7", "mass,{number}", 12),
        ("12,5,7", "^{number},", 12),
        ("mass is -12.5e-3", "mass.*{number}", -0.0125),
        ("mass ....... 5", r"mass[ .]*{number}", 5),
        ("mass[2]=5", r"mass\[2\]={number}", 5),
        ("mass2 5", "mass2 {number}", 5),
        ("****\n4.5\ninfo: no error\n****", "{number}", 4.5),
        ("mass = 2.5e3", r"mass = (\S+)", 2500),
    ],
)
def test_a_number_is_read_whole(text, source, value, read):
    assert read(text, source) == value


@pytest.mark.parametrize(
    "text",
    [
        "12,5",
        "1,234",
        "1.234,5",
        "1.#QNAN",
        "-1.#IND00",
        "********",
        "N/A",
        "1/2",
        "12:30",
        "2024-01-05",
        "4.7k",
        "1.5E",
        "1.5+2.5j",
        "1.2.3",
        "1.5x10^3",
    ],
)
def test_what_is_no_one_number_fails_the_run_and_is_quoted(text, read):
    with pytest.raises(gs.SimulatorError) as fault:
        read(f"mass: 7\nmass: {text}\n")
    assert repr(text) in str(fault.value)


@pytest.mark.parametrize("pattern", [r"mass: ([\d.]+)", r"mass: (\d+)", r"mass.*(\d\S*e-3)"])
def test_a_users_own_group_must_take_the_whole_number(pattern, read):
    with pytest.raises(gs.SimulatorError, match=r"'12\.5e-3'"):
        read("mass: 12.5e-3", pattern)


@given(
    st.floats(-1e9, 1e9) | st.floats(-1e-100, 1e-100),
    st.sampled_from([".17g", ",.3f", ".6E", "+.2f", "_.1f", ",.0f", ".4e"]),
    st.sampled_from([{}, {",": ".", ".": ","}, {"E": "D"}, {"_": "'"}, {"-": "−"}]),
    st.sampled_from([MASS, "mass.*{number}", r"mass:\s*{number}\s*$"]),
)
def test_any_spelling_gives_what_a_table_reads_or_a_refusal(read, value, form, spelling, pattern):
    plain = format(value, form).replace("_", "'")
    text = plain.translate(str.maketrans(spelling))
    meant = float(plain.replace(",", "").replace("'", ""))
    mark = "," if "," in spelling else "."
    assert read(f"mass: 1\nmass: {text}\n", {"pattern": pattern, "decimal": mark}) == meant
    assert numbers.readings(text)[mark] == meant
    try:
        found = read(f"mass: 1\nmass: {text}\n", pattern)
    except gs.SimulatorError as fault:
        assert text in str(fault) and "," in text
    else:  # only a lone full stop is taken for the decimal mark, whatever was meant
        assert found == meant or (mark == "," and text.count(".") == 1 and "," not in text)


@given(st.lists(st.text("ab -.(é]1", min_size=1, max_size=6), min_size=1, max_size=4, unique=True))
def test_any_name_is_filled_in_with_its_own_value(names):
    values = {name: 1000.5 + index for index, name in enumerate(names)}
    text = " ".join(f"{{{name}}} {{{name}:,.2f}} {{other}}" for name in names)
    assert filled(text, values) == " ".join(f"{v} {v:,.2f} {{other}}" for v in values.values())


def python(code, *arguments, **settings):
    return gs.Command([sys.executable, "-S", "-c", code, *arguments], **settings)


def test_names_with_spaces_and_every_format_reach_the_program(tmp_path):
    (tmp_path / "deck").write_text('{r-1:.1%} {wall size:,.2f} {"json": 1}')
    code = "import sys; print(open('deck').read(), file=sys.stderr); print(sys.argv[1])"
    program = python(code, "{wall size}", templates="deck", directory=tmp_path, folder="runs")
    space = {"wall size": (1000, 2000), "r-1": (0, 1)}
    study = gs.run(program, space, "min", budget=1, initial=[[1234.5, 0.25]])
    assert study.y.tolist() == [1234.5]
    assert (tmp_path / "runs/00001/stderr.txt").read_text() == '25.0% 1,234.50 {"json": 1}\n'


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("""print('{"y": 1' + '0' * 400 + '}')""", "not a finite number"),
        ("""print('{"y": 1' + '0' * 5000 + '}')""", "not a finite number"),
        ("""print('{"y": 1, "y": 2}')""", "repeats a name"),
        ("print('12,5')", "'12,5'"),
        ("print('ERROR: mesh is inverted'); sys.exit(1)", "exit status 1: ERROR: mesh is inverted"),
        ("print(1); raise SystemExit('no licence')", "exit status 1: no licence"),
        ("import sys; print('no licence', file=sys.stderr)", "no licence"),
    ],
)
def test_a_failed_run_says_why_and_the_study_goes_on(code, words, tmp_path):
    code = f"import sys\nif float(sys.argv[1]) > 0.5: {code}\nelse: print(2)"
    program = python(code, "{a}", folder=tmp_path)
    with pytest.warns(gs.GpsampleWarning, match="1 of 2 runs failed"):
        study = gs.run(program, {"a": (0, 1)}, "min", budget=2, initial=[[0.9], [0.1]])
    assert words in study.errors[0] and study.y[1] == 2


def test_a_functions_huge_integer_is_a_failed_run():
    study = gs.Study([(0, 1)], "min")
    study.tell([[0.1], [0.2]], [-(10**400), 1])
    assert math.isnan(study.y[0]) and [*study.errors] == [0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_output_is_read_in_the_encodings_of_windows_too(encoding, tmp_path):
    (tmp_path / "stdout.txt").write_bytes("durée = 2.5\r\n".encode(encoding))
    assert Printed.of("time", "^durée = {number}$").read(tmp_path) == 2.5
    (tmp_path / "stdout.txt").write_bytes('{"durée": 2.5}\r\n'.encode(encoding))
    assert printed.last_result(tmp_path / "stdout.txt") == {"durée": 2.5}


def test_output_that_is_cut_within_a_character(tmp_path, monkeypatch):
    path = tmp_path / "stdout.txt"
    path.write_bytes("1.5\n".encode("utf-16")[:-1])
    assert printed.last_line(path) == ""
    with pytest.raises(gs.SimulatorError, match="holds no number"):
        Printed.of("mass", "{number}").read(tmp_path)
    path.write_bytes("ééé\n−1.5\n".encode())
    monkeypatch.setattr(printed, "_TAIL", path.stat().st_size - 1)
    assert printed.last_result(path) == -1.5
