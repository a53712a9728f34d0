"""What the reader may guess, and where it must name the two readings."""

import io

import openpyxl
import pytest

import gpsample as gs
from gpsample.io.tables import load_table
from gpsample.io.tables.simulators import read_fidelity


def read(content, **options):
    return gs.read_table(io.StringIO(content), **options)


@pytest.mark.parametrize(
    ("text", "words", "options", "last"),
    [
        ("a;b\n1;2,5\n1.234;3\n", "1.234 or 1234", {"decimal": ","}, [1234, 3]),
        ("a;b\n2,5;1\n3,5;1\n4,5;1\n1.234;3\n", "1.234 or 1234", {"decimal": ","}, [1234, 3]),
        ("a;b\n2500;0,1\n7;0,2\n1.234;0,3\n", "1.234 or 1234", {"decimal": "."}, [1.234, 0.3]),
        ('a,b\n1,"1,2"\n2,"1,3"\n1.234,"2,3"\n', "1.234 or", {"decimal": "."}, [1.234, 2.3]),
        ("0,1,2\n5,6,8\n", "header=1 for names, or header=0", {"header": 1}, [5, 6, 8]),
        ("force\n1,5\n2,25\n", "delimiter=';' for the one", {"delimiter": ";"}, [2.25]),
        (
            "a,b,c,y\n1,0,0,2\n0,1,0,3\n0,0,1,4\n1,1,1,9\n",
            "Line 5 .* sum of the rows above or a row of data",
            {"keep_summaries": True},
            [1, 1, 1, 9],
        ),
    ],
)
def test_too_little_evidence_is_refused_and_an_option_settles_it(text, words, options, last):
    with pytest.raises(gs.InputError, match=words):
        read(text)
    assert read(text, **options).iloc[-1].tolist() == last


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("a,y\n1,2\n3,4\n1,234.5,2,345.5\n", {}, "Line 4 .* has 4 cells"),
        ("a  b   y   z\n1  2.5 3.5 4\n2      4.5 5\n3  1.5 2.5 7\n", {}, "Line 3 .* lacks a cell"),
        ("a;y\n0.5;1\n1.234;2\n", {"decimal": ","}, "one decimal mark"),
    ],
)
def test_cells_that_would_shift_or_grow_are_refused(text, options, words):
    with pytest.raises(gs.InputError, match=words):
        read(text, **options)


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("when\ta\ty\n", "2024-03-0{} 10:22:31"),
        ("started at\ta\ty\n", "2024-03-0{} 9:05"),
        ("", "2024-03-0{} 10:22:31"),
        ("sample\ta\ty\n", "run {}"),
    ],
)
def test_a_space_within_a_cell_between_tabs_parts_nothing(header, first):
    rows = "".join(f"{first.format(i)}\t{i * i}.5\t{7 - i}.25\n" for i in range(1, 4))
    table = read(header + rows)
    assert table.shape == (3, 3) and table.iloc[-1].tolist() == [first.format(3), 9.5, 4.25]


@pytest.mark.parametrize(
    "text",
    [
        "a\tb  y\n1\t2.5  3\n4\t5.5  6\n",
        "a\tb\ty\n1\t\t2.5\t\t3\n4\t\t5.5\t\t6\n",
        "   a      b   y\n1,00    2,5   3\n4,00    5,5   6\n",
    ],
)
def test_any_white_space_may_part_numbers(text):
    assert read(text).to_dict("list") == {"a": [1, 4], "b": [2.5, 5.5], "y": [3, 6]}


def test_a_pending_run_between_spaces_lacks_its_last_cell():
    assert read("   a    y\n0.10  1.5\n 0.5\n0.20  2.5\n").attrs["empty"] == {"y": [1]}


def test_a_label_is_no_evidence_of_the_decimal_mark():
    rows = "".join(f'1.23{i},"{label}"\n' for i, label in enumerate(["1,2", "1,3", "2,3", "all"]))
    assert read(f"a,gears\n{rows}", text="gears").a[0] == 1.23


@pytest.mark.parametrize("first", ["1,1,N/A", "1,NaN,", "NaN,N/A,NaN"])
def test_a_first_run_that_failed_is_no_row_of_units(first):
    assert len(read(f"a,b,y\n{first}\n2,3,4\n3,1,5\n")) == 3


def test_an_unnamed_first_column_of_fractions_is_data():
    assert read(",y\n0.5,1\n0.75,3\n").to_dict("list") == {"column1": [0.5, 0.75], "y": [1, 3]}


def test_a_run_that_looks_like_a_comment_is_not_lost_in_silence():
    with pytest.warns(gs.GpsampleWarning, match="as a comment: line 3"):
        assert read("part,y\nA,1\n#2,2\nC,4\n").y.tolist() == [1, 4]


def test_a_fence_and_wide_digits():
    assert read("```csv\nk,y\nu,１．５００\nv,2\n```\n").y.tolist() == [1.5, 2]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    book.active.append(["The runs are on the next sheet"])
    runs = book.create_sheet("Runs")
    for row in ["a", "y"], [1, 2], [3, 5]:
        runs.append(row)
    book.save(tmp_path / "runs.xlsx")
    assert gs.read_table(tmp_path / "runs.xlsx").y.tolist() == [2, 5]


def test_a_table_that_joins_another_keeps_its_decimal_mark_and_has_its_units_compared():
    results = load_table(io.StringIO("w [m];y\n1;1.500\n2;2.500\n"), decimal=",")
    assert results.settled().cells["y"] == [1500, 2500]
    with pytest.raises(gs.InputError, match=r"w in mm, but .* in m;"):
        results.require_units_of(load_table(io.StringIO("w,h\nmm,mm\n1,2\n2,3\n")))


def test_levels_of_fidelity_that_are_numbers_are_those_numbers():
    table = load_table(io.StringIO("mesh,y\n16,1\n64.0,2\n"))
    _, fidelity, levels = read_fidelity(table, "mesh=16:0.1,64:1")
    assert fidelity == gs.Fidelity({16: 0.1, 64: 1}) and levels == [16, 64]
