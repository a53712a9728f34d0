"""One table in every form that people save it in, and what its columns are taken for."""

import io
import re
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.io.tables import to_csv
from gpsample.space.constraints import read_constraint

_x = np.random.default_rng(0).random((12, 2)).round(4)
FRAME = pd.DataFrame({"span": _x[:, 0], "température": _x[:, 1], "t": _x.sum(1).round(4)})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SUGGEST = "--goal band:0.9:1.1 --strategy qor --count 3"


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets:
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return file.getvalue()


ROWS = [[*FRAME], *FRAME.to_numpy().tolist()]
FORMS = {
    "tsv": CLEAN.replace(",", "\t"),
    "spaces": FRAME.to_string(index=False),
    "spaces and index": FRAME.to_string(),
    "numpy": f"# {HEAD}\n{BODY}".replace(",", " "),
    "pipes": CLEAN.replace(",", " | "),
    "xlsx": workbook(("runs", ROWS)),
    "xlsx with margins": workbook(("runs", [["Tests"], [], *([None, *row] for row in ROWS)])),
    "xlsx of text": workbook(("runs", [line.split(";") for line in GERMAN.splitlines()])),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "declared delimiter": f"sep=;\n{GERMAN}",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "title": f"Bending tests, March 2024\n\n{CLEAN}",
    "title as wide as the table": f"Bending tests, north lab, second week\n{CLEAN}",
    "padded title and notes": f"Bending tests,,\nRuns:,12,\n,,\n{CLEAN}",
    "comments": f'# made by "rig 2, v1.5\n# a, b, c\n{CLEAN}# end\n',
    "units": f"{HEAD}\nmm,°C,kN/m^2\n{BODY}",
    "units in brackets": f"Tests\n{HEAD}\n[-],[K],(wombats)\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n", 3),
    "empty columns": CLEAN.replace(",", ",,").replace("\n", ",,\n"),
    "index": FRAME.to_csv(),
    "spaces in names": " span , température,t \n" + BODY.replace(",", ", "),
    "letter case": f"{HEAD.upper()}\n{BODY}",
    "fortran": re.sub(r"[\d.]+", lambda m: f"{float(m[0]):.5E}".replace("E", "D"), CLEAN),
    "joined files": CLEAN.replace(BODY.splitlines()[5], f"{HEAD}\n{BODY.splitlines()[5]}"),
    "no header": BODY,
    "no header but a title": f"Tests\n{BODY.replace(',', ' ')}",
}


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "t"

    return write


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_suggestions(form, cli, table):
    table(CLEAN)
    clean = cli(f"suggest t --output t {SUGGEST}")[1]
    assert gs.read_table(table(FORMS[form])).to_numpy().tolist() == ROWS[1:]
    out = cli(f"suggest t --output {3 if 'no header' in form else 't'} {SUGGEST}")[1]
    assert out.splitlines()[1:] == clean.splitlines()[1:] != []
    assert out.lower().startswith("column1,column2," if "no header" in form else HEAD)


def test_standard_input_sheets_and_units(cli, table, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["utf-16"])))
    assert gs.read_table("-").equals(FRAME)
    runs = [["a", "y"], [1, 2], [2, "#DIV/0!"], [3, None], [4, 1]]
    path = table(workbook(("old", ROWS), ("New runs", runs)))
    assert gs.read_table(path, sheet="new runs").attrs["empty"] == {"y": [2]}
    assert "2 results, 1 failed runs and 1 pending" in cli("fit t --sheet 3 --output y")[2]
    assert "--sheet chooses among Sheet, New runs" in cli("fit t --output t")[2]
    units = gs.read_table(table(FORMS["units in brackets"])).attrs["units"]
    assert units == {"température": "K", "t": "wombats"}


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ('a,b\n"1,234",2.5\n900,3.5\n800,4.5\n', {}, 1234),
        ("a;b\n1,234;2,5\n", {}, 1.234),
        ("a;b\n1.234;2,5\n900;3,5\n800;4,5\n", {}, 1234),
        ("a;b\n1.234,5;2\n", {}, 1234.5),
        ("a;b\n−1\u00a0234,5;2\n", {}, -1234.5),
        ("a,b\n1.234,2\n", {}, 1.234),
        ("a;b\n1,234;2\n", {"decimal": "."}, 1234),
        ("a;b\n1,234;2\n", {"decimal": ","}, 1.234),
    ],
)
def test_a_separator_is_read_as_the_table_shows(text, options, value, table):
    assert gs.read_table(table(text), **options).a[0] == value


@pytest.mark.parametrize("text", ["a;b\n1,234;2\n", "a;b\n1.234;2\n", "a\tb\n1,234\t2\n"])
def test_an_ambiguous_number_is_not_guessed(text, table):
    with pytest.raises(gs.InputError, match=r"Line 2, column 'a'.*decimal="):
        gs.read_table(table(text))


@pytest.mark.parametrize("line", [2, 7, 13])
@pytest.mark.parametrize("header", [True, False])
def test_a_stray_word_is_an_error_wherever_it_stands(line, header, table):
    lines = CLEAN.splitlines()
    lines[0], lines[line - 1] = lines[0] * header, f"approx,{lines[line - 1].partition(',')[2]}"
    with pytest.raises(gs.InputError, match=f"Line {line}, column '(span|column1)'.*'approx'"):
        gs.read_table(table("\n".join(lines)))


@pytest.mark.parametrize("text", ["k,y\nu,crash\nu,1\nv,2\n", "a,b,y\n1,low,high\n1,2,3\n4,5,6\n"])
def test_a_first_row_of_stray_words_is_not_taken_for_the_header(text, table):
    with pytest.raises(gs.InputError, match="Line 2, column"):
        gs.read_table(table(text))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_what_is_written_reads_back_and_is_no_formula(values):
    words = ["=1+1", "-x", "@A1", "'=b", "+a, b", "plain"][: len(values)]
    frame = pd.DataFrame({"=a": values, "b": 0.5, "word": words})
    assert not re.search(r'(^|,)"?[=@]|,"?[+-][xa]', text := to_csv(frame), re.MULTILINE)
    assert gs.read_table(io.StringIO(text)).to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize(
    ("text", "skipped"), [(CLEAN, 0), (CLEAN, 1), (CLEAN.rstrip(), 0), (GERMAN, 0)], ids=range(4)
)
def test_suggestions_can_be_appended_and_filled_in(text, skipped, cli, table):
    table(text)
    out = "".join(cli(f"suggest t --output t {SUGGEST}")[1].splitlines(True)[skipped:])
    table(text + out)
    assert "12 results, 0 failed runs and 3 pending" in cli(f"suggest t --output t {SUGGEST}")[2]
    frame = gs.read_table(table(text + out.replace(",,", ",1.125,", 1)))
    assert frame.t[:13].tolist() == [*FRAME.t, 1.125] and len(frame.columns) == 3


def test_columns_get_their_roles(cli, table):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"Run no.": range(1, 41), "when": pd.date_range("2024-01-01", periods=40)})
    frame["metal"], frame["plies"] = random.choice(["iron", "=tin"], 40), random.integers(1, 9, 40)
    frame["load"], frame["note"] = 10 ** random.uniform(0, 3, 40), ["ok", 3] * 20
    frame["cost"] = frame.plies + np.log(frame.load) + 4 * (frame.metal == "iron")
    frame["life"] = 2 * frame.plies
    table(frame.to_csv(index=False))
    line = "suggest t --output COST --ignore note --integer plies --log load --count 2"
    status, out, err = cli(f"{line} --goal min --constraint 'life >= 7'")
    assert (
        status == 0
        and "'Run no.' looks like a run number" in err
        and "'when' looks like a date" in err
    )
    assert "metal==tin|iron, plies=1:8 (integer)" in err and ",'=tin,4," in out
    first = gs.read_table(io.StringIO(out)).iloc[0]
    assert first.index[:8].tolist() == [*frame] and first.load == pytest.approx(frame.load.min())
    assert first.predicted_mean_life == pytest.approx(8, abs=0.01)
    both = "--goal 'band:8:10:output=cost & band:3:7:output=Life' --strategy qor"
    designs = gs.read_table(io.StringIO(cli(f"{line} {both}")[1]))
    assert designs.plies.isin([2, 3]).all() and designs.predicted_mean.between(8, 10).all()


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("a b <= 2", (-np.inf, 2)),
        ("a b>-1e3", (-1e3, np.inf)),
        ("3>a b≥1", (1, 3)),
        ("a b=2±1", (1, 3)),
    ],
)
def test_constraints_in_words(text, limits):
    constraint = read_constraint(text)
    assert (constraint.quantity, constraint.limits) == ("a b", limits)
