"""Rows that are no runs, and columns that are no inputs."""

import io
import itertools
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.io.tables import Roles, Runs, load_table


def runs(rows=16, seed=0, low=0, high=1):
    x = pd.DataFrame(np.random.default_rng(seed).uniform(low, high, (rows, 2)), columns=[*"ab"])
    return x.round(3).eval("y = (a - 0.7) ** 2 + (b - 0.4) ** 2").round(6)


@pytest.fixture
def suggest(cli):
    def call(table, options="", name="runs.csv"):
        if table is not None:
            Path(name).write_text(table if isinstance(table, str) else table.to_csv(index=False))
        goal = "" if "--goal" in options else "--goal min"
        status, out, said = cli(f"suggest {name} --output y {goal} --count 3 {options}")
        return pd.read_csv(io.StringIO(out)) if status == 0 else None, said

    return call


def test_a_clean_table_draws_no_remark(suggest, cli):
    _, said = suggest(runs())
    assert [line.split()[0] for line in said.splitlines()] == ["Read", "Bounds:"]
    said = cli("fit runs.csv --output y")[2]
    assert [line.split()[0] for line in said.splitlines()] == ["Read", "Bounds:", "y:"]
    assert "misfit" not in said


@pytest.mark.parametrize(
    ("label", "statistic"), [("Total", "sum"), ("Mean", "mean"), ("Std", "std")]
)
def test_a_summary_row_is_left_out(suggest, label, statistic):
    table = runs()
    last = table.agg([statistic]).assign(material=label)
    table = pd.concat([table.assign(material=["steel", "iron"] * 8), last])[["material", *"aby"]]
    _, said = suggest(table)
    assert "Read 16 results" in said and f"line 18 ({label}); --keep-summaries" in said
    assert "material=iron|steel," in said or "material=steel|iron," in said
    assert "Read 17 results" in suggest(table, "--keep-summaries")[1]


def test_an_option_that_is_called_mean_is_a_run(suggest):
    table = runs().assign(load=["max", "min", "mean", "max"] * 4)[["load", *"aby"]]
    assert "Read 16 results" in suggest(table)[1]


def test_a_row_of_types_is_skipped(suggest):
    _, said = suggest(runs().to_csv(index=False).replace("\n", "\nDATA,DATA,DATA\n", 1))
    assert "Read 16 results" in said and "Line 2 holds the columns' types" in said


def test_bookkeeping_is_left_out_unless_it_is_kept(suggest):
    order = np.random.default_rng(0).permutation(16) + 1
    books = {"StdOrder": order, "RunOrder": range(1, 17), "PtType": [1, 1, -1, 0] * 4}
    table = pd.DataFrame(books | {"id": [f"0.{n}" for n in range(1, 17)]}).join(runs())
    designs, said = suggest(table)
    assert designs.filter([*books, "id"]).isna().all(axis=None) and designs.a.notna().all()
    assert all(re.search(f"'{name}' looks like .*; --keep", said) for name in [*books, "id"])
    assert suggest(table, "--keep RunOrder")[0].RunOrder.notna().all()


def test_notes_are_left_out_but_not_numbers_with_their_unit(suggest):
    _, said = suggest(runs().assign(Remarks=["fine", "checked"] * 8))
    assert "'Remarks' looks like notes, and is left out" in said
    designs, said = suggest(runs().assign(a=[f"{n / 4} mm" for n in range(16)]))
    assert designs is None and "has '0.0 mm'; move the unit to the header" in said


def test_each_cell_of_a_mixture_has_its_own_rounding(suggest):
    lattice = [p for p in itertools.product(np.arange(5) / 4, repeat=3) if sum(p) == 1]
    more = [(0.33, 0.33, 0.33), (0.67, 0.17, 0.17), (0.05, 0.7885, 0.1615)]
    designs, _ = suggest(pd.DataFrame(lattice + more, columns=[*"abc"]).eval("y = a + 2*b + 3*c*c"))
    assert np.allclose(designs.eval("a + b + c"), 1, rtol=0, atol=1e-9)


@pytest.mark.parametrize("formula", ["a * b", "a / b", "a * b**3 / 12", "sqrt(a**2 + b**2)"])
def test_a_dependent_column_is_computed(suggest, formula):
    table = runs(20, low=1, high=4).eval(f"area = {formula}").round(4)[["a", "b", "area", "y"]]
    designs, said = suggest(table, "--goal max")
    assert np.allclose(designs.area, designs.eval(formula), rtol=2e-3)
    assert re.search("'area' is .* left out as dependent; --keep", said)
    assert "area=" in suggest(table, "--keep area")[1]


@pytest.mark.parametrize("alone", ["", "--alone --constraint 'h / w <= 3'"])
def test_our_own_table_reads_back_as_its_study(suggest, tmp_path, alone):
    space, rule = {"w": (1, 4), "h": (1, 9)}, ["h / w <= 3"]
    study = gs.run(lambda w, h: w - h, space, "min", constraints=rule, budget=12, path=tmp_path)
    study.to_frame().to_csv("samples.csv", index=False)
    designs, said = suggest(None, alone, "samples.csv")
    assert re.search(r"Bounds: w=[\d.:]+, h=[\d.:]+\.\n", said)
    assert (designs.h / designs.w <= 3 + 1e-9).all() and designs.h.notna().all()


def test_a_limit_on_an_input_is_a_rule(suggest):
    designs, _ = suggest(runs(), "--constraint 'a<=0.5' --keep a")
    assert designs.a.between(0, 0.5).all() and designs.a.max() > 0.45


@pytest.mark.parametrize("limit", ["ok", "ok=true", "'ok>=1'"])
def test_a_column_of_true_and_false_is_pass_and_fail(suggest, limit):
    table = runs(30).eval("ok = a < 0.5")
    designs, said = suggest(table, f"--constraint {limit}")
    assert "ok=" not in said and designs.a.mean() < 0.6


def test_percentages_beside_fractions_are_refused(suggest):
    designs, said = suggest("a,y\n50%,1\n0.5,2\n20%,3\n")
    assert designs is None and "Line 2, column 'a' of runs.csv has 50%, but line 3 has 0.5" in said


def test_formulas_that_were_never_calculated_are_refused(suggest):
    with xlsxwriter.Workbook("runs.xlsx") as book:
        (sheet := book.add_worksheet()).write_row(0, 0, [*"aby", "g"])
        for row, values in enumerate(runs().to_numpy(), 1):
            sheet.write_row(row, 0, [*values, f"=A{row + 1}+B{row + 1}"])
    designs, said = suggest(None, "--constraint 'g<=1'", "runs.xlsx")
    assert designs is None and "D2 of runs.xlsx has a formula that was never calculated" in said


def workbook(hidden):
    book = openpyxl.Workbook()
    for row in [["p", "q"], [1, 2], [3, 4]]:
        book.active.append(row)
    sheet = book.create_sheet("Runs")
    for row in [[*"aby"], *runs().to_numpy().tolist()]:
        sheet.append(row)
    book["Sheet"].sheet_state, book.active = "hidden" if hidden else "visible", 1
    book.save("runs.xlsx")


def test_the_visible_sheet_is_read_and_the_others_are_pointed_to(suggest):
    workbook(hidden=True)
    assert "Read 16 results" in suggest(None, name="runs.xlsx")[1]
    workbook(hidden=False)
    assert "--sheet chooses among Runs" in suggest(None, name="runs.xlsx")[1]


def test_a_strict_workbook_is_read(suggest):
    workbook(hidden=True)
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    with zipfile.ZipFile("runs.xlsx") as old, zipfile.ZipFile("strict.xlsx", "w") as new:
        for part in old.namelist():
            new.writestr(part, re.sub(usual, rb"purl.oclc.org/ooxml/\1/", old.read(part)))
    pd.testing.assert_frame_equal(gs.read_table("strict.xlsx"), runs())


@given(
    st.integers(0, 10**6),
    st.sets(st.sampled_from(["types", "order", "area", "sum", "mean", "std"])),
    st.randoms(use_true_random=False),
)
def test_whatever_is_added_to_the_runs_is_reported_and_changes_nothing(seed, added, random):
    plain = table = runs(14, seed, 1, 4)
    table = table.eval("area = a * b") if "area" in added else table
    table = table.assign(RunOrder=random.sample(range(1, 15), 14)) if "order" in added else table
    table = table[random.sample([*table], len(table.columns))]
    table.insert(0, "note", "")
    lines = table.to_csv(index=False).splitlines()
    lines[1:1] = [",".join(["DATA"] * len(table.columns))] * ("types" in added)
    for statistic in sorted(added & {"sum", "mean", "std"}):
        lines.append(",".join([statistic, *map(str, table.iloc[:, 1:].agg(statistic))]))
    cells = load_table(io.StringIO("\n".join(lines)))
    found = Runs.of(cells, Roles(["y"]))
    pd.testing.assert_frame_equal(found.x.join(found.y), plain, check_like=True)
    said = " ".join([*cells.remarks, *found.flags]).casefold()
    assert all(word in said for word in added) and bool(said) == bool(added)
