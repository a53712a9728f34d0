"""Files as other programs write them. The layouts are theirs, and the numbers are made up."""

import io

import openpyxl
import pytest

import gpsample as gs
from gpsample.io.tables import Roles, Runs, load_table

FORCES = ["gap (m)", "Force (N), left", "Force (N), right"]
COMSOL = '% Model,pole.mph\n% Date,"Jan 5 2026, 10:00"\n% Table,"Table 1 - 5\'\' pole\n'
ANSYS = """# 
# 10/12/2026 10:00:00
# The parameters defined in the project are:
# ,P1 - width [mm],P2 - Fillet Radius [mm],P3 - Equivalent Stress Maximum [MPa]
#
# The following header line defines the name of the columns by reference to the parameters.
Name,P1,P2,P3
DP 0,10,2,150.5
DP 1,12,3,120.25
"""  # noqa: W291
SPICE_LOG = """Circuit: * filter.asc

.step r=1000 c=1e-09
.step r=2200 c=1e-09

Measurement: peak
  step\tMAX(v(out))\tFROM\tTO
     1\t0.5\t0\t0.001
     2\t0.25\t0\t0.001

Measurement: rise
  step\tt2-t1
     2\t3e-06

Date: Mon Jan 05 10:00:00 2026
"""


def read(text, encoding="utf-8"):
    given = encoding if encoding == "utf-16-le" else None  # it has no byte-order mark
    return load_table(io.BytesIO(text.encode(encoding)), encoding=given)


@pytest.mark.parametrize(
    ("text", "names", "last"),
    [
        (
            f'{COMSOL}% gap (m),"Force (N), left","Force (N), right"\n1,2,3\n4,5,6\n',
            FORCES,
            [4, 5, 6],
        ),
        ('# "a;b";c\n1;2\n3;4\n', ["a;b", "c"], [3, 4]),
        (
            "% Model:   pole.mph\n% gap (m)    Force (N), left    Force (N), right\n"
            "1    2    3\n4  5  6\n",
            FORCES,
            [4, 5, 6],
        ),
        ("% freq (Hz) S11 (dB)   Q\n1 2 3\n4 5 6\n", ["freq (Hz)", "S11 (dB)", "Q"], [4, 5, 6]),
        ("% f,Z\n1,2\n4,5e-1-6i\n", ["f", "Z.real", "Z.imag"], [4, 0.5, -6]),
        (
            '"rfile"\n("Time Step" "drag" "flow-time")\n1 2 3\n4 5 6\n',
            ["Time Step", "drag", "flow-time"],
            [4, 5, 6],
        ),
        ("time\tV(out)\tI(R1)\n0\t1\t2\n1e-3\t3\t4\n", ["time", "V(out)", "I(R1)"], [1e-3, 3, 4]),
        (
            "time\tV(out)\nStep Information: R=1K C=10n  (Run: 1/2)\n0\t1\n1\t2\n"
            "Step Information: R=2.2Meg C=4.7µ  (Run: 2/2)\n0\t3\n1\t4\n",
            ["R", "C", "time", "V(out)"],
            [2.2e6, 4.7e-6, 1, 4],
        ),
        (
            "Freq.\tV(out)\n1.0e+00\t(-1.7e-04dB,-3.6e-01°)\n1.0e+03\t(-3.0e+00dB,-4.5e+01°)\n",
            ["Freq.", "V(out).dB", "V(out).phase"],
            [1e3, -3, -45],
        ),
        (SPICE_LOG, ["r", "c", "peak", "rise"], [2200, 1e-9, 0.25, 3e-6]),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
def test_comsol_fluent_and_ltspice_keep_their_names(text, names, last, encoding):
    table = read(text, encoding)
    assert [*table.cells] == names and [table.numbers(name)[-1] for name in names] == last


def test_dakotas_own_columns_are_no_inputs():
    rows = "".join(f"{i}        NO_ID     0.{i}    -1.{i * 7}     {i * i} \n" for i in range(1, 5))
    table = read(f"%eval_id interface      x1      x2 response_fn_1 \n{rows}")
    assert Runs.of(table, Roles(["response_fn_1"])).space.names == ["x1", "x2"]


def test_ansys_parameters_go_by_number_or_by_name():
    table = read(ANSYS)
    results = Runs.of(table, Roles(["Equivalent Stress Maximum"], bounds=["width=5:20"]))
    assert results.space == gs.Space({"P1": (5, 20), "P2": (2, 3)}) and [*results.y] == ["P3"]
    assert table.units == {"P1": "mm", "P2": "mm", "P3": "MPa"}
    design = read("Name,P1 - width [mm],P3 - Mass [kg]\n1,10,2.5\n2,12,3.5\n")
    assert Runs.of(design, Roles(["P3"])).space.names == [design.find("width")]


def test_names_that_do_not_fit_are_not_lost_in_silence():
    table = read("% one,two,three,four\n1,2,3\n4,5,6\n")
    assert [*table.cells] == ["column1", "column2", "column3"] and "header=" in table.remarks[0]


def test_spellings_of_one_label_are_one_option():
    labels = [
        "steel",
        "STEEL",
        "ｓｔｅｅｌ",
        "steel",
        "ste\u200bel",
        "caf\u00e9",
        "cafe\u0301",
        "Al.",
        "Al",
    ]
    table = read("m,y\n" + "".join(f"{label},{y}\n" for y, label in enumerate(labels)))
    results = Runs.of(table, Roles(["y"]))
    assert results.space.inputs["m"].options == ("Al", "Al.", "caf\u00e9", "steel")
    assert len(table.remarks) == 2 and "'steel' and 'STEEL'" in table.remarks[0]
    assert ["'Al.' and 'Al'" in flag for flag in results.flags] == [True]
    assert len(Runs.of(table, Roles(["y"], keep_case=True)).space.inputs["m"].options) == 5
    grades = Runs.of(read("m,y\n1.5,1\n15,2\n15.0,3\n"), Roles(["y"], choice=["m"]))
    assert grades.space.inputs["m"].options == ("1.5", "15") and not grades.flags


@pytest.mark.parametrize("form", ["{}", "{}.0", "{}.00000E+00", "{},0"])
def test_a_run_number_is_left_out_however_it_is_written(form):
    table = read("Run;x;y\n" + "".join(f"{form.format(i)};{i * i % 7};{i}\n" for i in range(1, 5)))
    assert Runs.of(table, Roles(["y"])).space.names == ["x"]


@pytest.mark.parametrize("column", "BC")
def test_a_formula_with_no_stored_value_is_named(column, tmp_path):
    book = openpyxl.Workbook()
    for row in ["a", "b", "y", "note"], [1, 2, 3], [2, 1, 5], [3, 3, 4]:
        book.active.append(row)
    book.active["D2"] = "=A2"
    book.save(file := tmp_path / "runs.xlsx")
    assert Runs.of(load_table(file), Roles(["y"], ignore=["note"])).space.names == ["a", "b"]
    for row in range(2, 5) if column == "B" else [4]:
        book.active[f"{column}{row}"] = f"=2*A{row}"
    book.save(file)
    with pytest.raises(gs.InputError, match=f"Cell {column}[24] of .* recalculate"):
        Runs.of(load_table(file), Roles(["y"], ignore=["note"]))
