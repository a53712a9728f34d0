"""Every place that names a file has the reader's options, its counting and its check of units."""

import io
import sys

import pandas as pd
import pytest

import gpsample as gs
from gpsample.core.errors import ExecutorError
from gpsample.core.names import unit_in
from gpsample.core.units import same_unit
from gpsample.io.tables import load_table
from gpsample.io.tables.measured import measurements_in
from gpsample.study.running.tabulated import Tabulated

UNITS = 'units = { force = "N", "force.axis" = "time [s]" }'
BODY = "0,5,0.1\n0.5,7,0.2\n2,6,0.3\n"


@pytest.fixture
def measured(tmp_path):
    """The first measurement of a study.toml that names a file with this `text`."""

    def read(text, keys="axis = 1, column = 2", units=UNITS, file='"m.csv"'):
        (tmp_path / "m.csv").write_text(text, "utf-8")
        (tmp_path / "study.toml").write_text(
            f'goal = "match"\nbudget = 9\n{units}\n[inputs]\nk = [0, 1]\n'
            f"[simulator]\ncommand = ['{sys.executable}']\n"
            f"[measured]\nforce = {{ file = {file}, {keys} }}\n",
            "utf-8",
        )
        return gs.StudyFile.read(tmp_path / "study.toml").arguments["goal"].misfit.measurements[0]

    return read


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ("t,force [kN],e", "force in N, not kN"),
        ("t,force(kN),e", "force in N, not kN"),
        ("t,force_kN,e", "force in N, not kN"),
        ("t,force,e\ns,kN,kN", "force in N, not kN"),
        ("t,force,e\nseconds,kilonewtons,kilonewtons", "force in N, not kilonewtons"),
        ("# t,force,e\n\ns,kgf,N", "force in N, not kgf"),
        ("t [ms],force [N],e", "the axis of force in s, not ms"),
        ("t,force,e\nms,N,N", "the axis of force in s, not ms"),
        ("t,force [N],e [mN]", "force in N, not mN as the column 'e"),
        ("t,force,e [%]", "force in N, not %"),
    ],
)
def test_a_measurement_in_another_unit_is_refused(measured, head, words):
    with pytest.raises(gs.InputError, match=f"{words}.*m.csv"):
        measured(f"{head}\n{BODY}", 'axis = 1, column = 2, noise = "3"')


@pytest.mark.parametrize(
    "head", ["t [s],force (N),e", "t,force (left),e", "t,v(in),e", "t,a,b\nsecond,Newton,Newton"]
)
def test_a_measurement_in_our_unit_or_in_none_is_read(measured, head):
    found = measured(f"{head}\n{BODY}", 'axis = 1, column = 2, noise = "3"')
    assert found.curve.axis.tolist() == [0, 0.5, 2] and found.values.tolist() == [5, 7, 6]
    assert found.std.tolist() == [0.1, 0.2, 0.3]


def test_repeated_measurements_must_agree_in_their_unit(measured, tmp_path):
    (tmp_path / "n.csv").write_text(f"t,force [N],e\n{BODY}")
    with pytest.raises(gs.InputError, match="in N, not kN"):
        measured(f"t,force [kN],e\n{BODY}", "axis = 1", units="", file='["n.csv", "m.csv"]')


@pytest.mark.parametrize(
    ("head", "output", "words"),
    [
        ("t,V [kV],V_noise", "V", "in V, not kV"),
        ("t,V [kV],V_noise", "V [V]", "in V, not kV"),
        ("t [ms],V,V_noise", "V", "in s, not ms"),
        ("t,V [V],V noise [mV]", "V", "in V, not mV"),
    ],
)
def test_the_measurements_of_a_table_command_are_checked_too(head, output, words):
    table = load_table(io.StringIO(f"{head}\n{BODY}"))
    with pytest.raises(gs.InputError, match=words):
        measurements_in(table, [output], [output], "t", {"V": "V", "V.axis": "t [s]"})


def test_a_programs_curve_has_the_options_and_the_check_of_units(tmp_path):
    (tmp_path / "out.txt").write_text("t;;f [kN]\n0;;1.500\n1;;2.500\n")
    source = {"file": "out.txt", "axis": 1, "column": 3, "header": 1, "decimal": ","}
    output = Tabulated.of("force", source)
    assert output.in_units({"force": "kN"}).read(tmp_path).values.tolist() == [1500, 2500]
    with pytest.raises(ExecutorError, match="force in N, not kN"):
        output.in_units({"force": "N"}).read(tmp_path)


def test_a_frames_units_are_those_in_its_names_too():
    frame = pd.DataFrame({"gap [m]": [0.1, 0.2]})
    with pytest.raises(gs.InputError, match="gap in mm, not m"):
        gs.Study({"gap": (0, 1)}, "min", candidates=frame, units={"gap": "mm"})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,,ch1,ch2\n0,,5,9\n2,,7,9\n", "axis = 1, column = 3"),
        (",,t,ch1\n,,0,5\n,,2,7\n", "axis = 3, column = 4"),
        ("0,,5,9\n2,,7,9\n", "axis = 1, column = 3"),
        (",t,ch1,ch2\n0,0,5,9\n1,2,7,9\n", "axis = 2, column = 3"),
        (",ch1\n0,5\n2,7\n", "axis = 1, column = 2"),
        ("| t | ch1 |\n|---|---|\n| 0 | 5 |\n| 2 | 7 |\n", "axis = 1, column = 2"),
        ("t\tV\nStep Information: R=1K  (Run: 1/1)\n0\t5\n2\t7\n", "axis = 1, column = 2"),
        ("t,a,b\nsecond,Volt,Volt\n0,5,9\n2,7,9\n", 'axis = "t", column = "a"'),
        ("x-axis,1,2\nsecond,Volt,Volt\n0,5,9\n2,7,9\n", 'axis = "x-axis", column = "1"'),
        ("t,a\nticks,wombats\n0,5\n2,7\n", 'axis = "t", column = "a", header = 1'),
        ("Clock,Probe\ntime,volts\n0,5\n2,7\n", 'axis = "time", column = "volts"'),
        ("Sample,steel\nt,V\n0,5\n2,7\n", 'axis = "t", column = "V"'),
        ("t:a\n0,000:5,000\n2:7\n", 'axis = 1, column = 2, delimiter = ":", decimal = ","'),
        ("t,a,u,b\n0,5,0,1\n2,7,1,1\n,,2,1\n", 'axis = "t", column = "a"'),
    ],
)
def test_columns_are_found_as_the_user_sees_them(measured, text, keys):
    curve = measured(text, keys, units="").curve
    assert curve.axis.tolist() == [0, 2] and curve.values.tolist() == [5, 7]


def test_an_oscilloscopes_start_and_increment_give_the_time(measured):
    text = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6e-4,1e-6\n0,0.12,1,\n1,0.16,2,\n"
    units = 'units = { force = "V", "force.axis" = "time [s]" }'
    curve = measured(text, 'axis = "X", column = "CH1"', units).curve
    assert curve.axis == pytest.approx([-6e-4, -5.99e-4], rel=1e-12)
    assert curve.values.tolist() == [0.12, 0.16]


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("t,f\n0,5\n,6\n2,7\n", "column = 2", r"Line 3, column 't' of .*m.csv .* is empty"),
        ("t,f\nNaN,1\n1,6\n2,7\n", "column = 2", r"Line 2, column 't' of .*m.csv .* has NaN"),
        ("t f\n0 5\n  6\n2 7\n", "column = 2", r"Line 3 of .*m.csv lacks a cell"),
        ("t,f,e\n0,5,1\n2,7,\n", 'column = 2, noise = "e"', "Line 3, column 'e'"),
        ("t,,f\n0,,5\n2,,7\n", "column = 2", "Column 2 .* 1 is 't', 3 is 'f'"),
        ("t,f\n0,5\n2,7\n", "column = 0", "Column 0"),
        ("t,1,2\nsecond,Volt,Volt\n0,5,9\n2,7,9\n", "column = 2", "another is called '2'"),
        ("t;f\n0;1.500\n2;2.500\n", "column = 2", "decimal='.' or decimal=','"),
    ],
)
def test_a_fault_in_a_measurement_is_placed(measured, text, keys, words):
    with pytest.raises(gs.InputError, match=words):
        measured(text, f"axis = 1, {keys}", units="")


def test_a_files_name_may_end_in_options(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("a;y\n1.500;3\n2.500;1\n")
    with pytest.raises(gs.InputError, match=r"FILE:decimal=\. or FILE:decimal=,"):
        gs.Study({"a": (0, 3000)}, "min", candidates=path)
    study = gs.Study({"a": (0, 3000)}, "min", candidates=f"{path}:header=1:decimal=,")
    assert study._candidates.tolist() == [[1500], [2500]]
    assert gs.problems.from_table(path, decimal=".").candidates.tolist() == [[1.5], [2.5]]
    with pytest.raises(gs.InputError, match="did you mean 'header'"):
        gs.read_table(f"{path}:heder=1")


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("Volt", "V", True),
        ("millivolts", "mV", True),
        ("us", "µs", True),
        ("kOhm", "kΩ", True),
        ("msec", "ms", True),
        ("N/mm^2", "N/mm²", True),
        ("mV", "MV", False),
        ("ms", "mS", False),
        ("minutes", "s", False),
        ("degC", "°F", False),
    ],
)
def test_spellings_of_a_unit(one, other, same):
    assert same_unit(one, other) == same


def test_a_bracket_may_be_no_unit():
    units = {"gap [furlong]": "furlong", "I(mA)": "mA", "v(m/s)": "m/s", "Time(s)": "s"}
    units |= dict.fromkeys(["V(in)", "I(L)", "p (inlet)", "V[0.5]", "ratio [-]", "x[i]"], "")
    assert {name: unit_in(name) for name in units} == units


@pytest.mark.slow
def test_a_program_and_its_measurement_must_agree_in_their_unit(cli, tmp_path):
    (tmp_path / "m.csv").write_text(f"t,force [kN],e\n{BODY}")
    (tmp_path / "sim.py").write_text("print('t,f [N]\\n0,1\\n2,3')")
    (tmp_path / "study.toml").write_text(
        'goal = "match"\nbudget = 3\n[inputs]\nk = [0, 1]\n'
        f"[simulator]\ncommand = ['{sys.executable}', 'sim.py', '{{k}}']\n"
        "outputs.force = { axis = 1, column = 2 }\n"
        "[measured]\nforce = { file = 'm.csv', axis = 1 }\n"
    )
    status, _, said = cli("run study.toml --out runs")
    assert status == 2 and "force in kN, not N" in said


@pytest.mark.parametrize(
    ("head", "option", "words"),
    [
        ("t,V [kV],V_noise", "--measured m.csv", "V in V, not kV"),
        ("t,V,V_noise\nms,V,V", "--measured m.csv", "axis of V in s, not ms"),
        ("t,V,V_noise", "--measured m.csv:header=9", "Line 9 of m.csv is empty or absent"),
    ],
)
def test_suggest_checks_the_measured_file(cli, tmp_path, head, option, words):
    rows = "".join(f"{k},{t},{k * t + 5}\n" for k in (1, 2, 3.5, 4) for t in (0, 0.5, 2))
    (tmp_path / "runs.csv").write_text(f"k,t,V\n-,s,V\n{rows}")
    (tmp_path / "m.csv").write_text(f"{head}\n{BODY}")
    status, _, said = cli(f"suggest runs.csv --output V --axis t --goal match {option}")
    assert status == 2 and words in said
