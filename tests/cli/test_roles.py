"""Which columns are inputs and which are results: what is clear is read, and the rest refused."""

import io
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpsample as gs
from gpsample.cli.from_table import roles_of, study_of
from gpsample.cli.roles import settled_runs
from gpsample.cli.row_per_run import by_run
from gpsample.cli.table_options import Columns
from gpsample.cli.table_question import TableQuestion
from gpsample.io.tables import load_table
from gpsample.io.tables.relations import relations

INPUTS = [*"abcde"]
RESULTS = ["mass", "stress", "sag", "freq", "cost", "life"]


def random(names, rows, seed=0):
    values = np.random.default_rng(seed).uniform(1, 2, (rows, len(names)))
    return pd.DataFrame(values, columns=[*names]).round(3)


def brackets(rows, seed=0):
    """Five inputs and six results, of which none is a plain formula of the others."""
    a, b, c, d, e = (table := random(INPUTS, rows, seed)).to_numpy().T
    table["mass"] = a * b * c + np.sin(d)
    table["stress"] = 150 * e / (a * b**2 + d / 4)
    table["sag"] = np.exp(d) / (a + b**3)
    table["freq"] = np.sqrt(a + b * e) / c
    table["cost"] = 3 * a * b + np.log(c + d)
    table["life"] = np.tanh(a * b / 3) / (e + 0.2)
    return table.round(4)


def cells(frame):
    return load_table(io.StringIO(frame.to_csv(index=False)))


def runs_of(frame, *limits, **columns):
    return study_of(cells(frame), Columns(**columns), TableQuestion("min", limits or ()))[1]


def fitted_inputs(frame, **columns):
    table, options, _ = by_run(cells(frame), Columns(**columns))
    return settled_runs(table, roles_of(table, options)[0]).space.names


@pytest.fixture
def two_files(cli):
    x = random("wh", 14)
    y = x.eval("stress = 6 / (w * h**2)\nsag = 4 / (w * h**3)\nfreq = h / w**0.5").iloc[:, 2:]
    x.to_csv("x.csv", index=False)
    y.round(5).to_csv("y.csv", index=False)
    return "x.csv --results y.csv --output stress"


def test_a_file_of_results_holds_no_inputs(cli, two_files):
    _, out, _ = cli(f"fit {two_files} --kernel gaussian")
    assert {*pd.read_csv(io.StringIO(out)).input.dropna()} == {"w", "h"}
    _, out, _ = cli(f"suggest {two_files} --goal min --count 1 --constraint 'freq<=1.3'")
    design = pd.read_csv(io.StringIO(out)).iloc[0]
    assert [*design.index[:3]] == ["w", "h", "predicted_mean"]
    assert design.h / design.w**0.5 == pytest.approx(1.3, abs=0.05)


@pytest.mark.slow
def test_the_page_of_two_files_has_their_inputs_alone(cli, two_files):
    status, _, said = cli(f"report {two_files} --brief")
    assert status == 0 and re.search(r"Bounds: w=[\d.:]+, h=[\d.:]+\.\n", said)


def test_the_one_column_that_two_files_share_may_be_an_input(tmp_path):
    def inputs(w, **options):
        x = random("h", 8).assign(w=w)
        x.eval("y = w + sin(h)")[["w", "y"]].to_csv(tmp_path / "y.csv", index=False)
        return fitted_inputs(x, results=str(tmp_path / "y.csv"), **options)

    assert inputs(random("w", 8, 1).w) == ["h", "w"]
    assert inputs(range(1, 9)) == ["h"]
    whole = [10, 35, 20, 15, 60, 25, 40, 50]
    with pytest.raises(gs.InputError, match=r"--ignore w for a run number or --keep w"):
        inputs(whole)
    assert inputs(whole, keep=["w"]) == ["h", "w"] and inputs(whole, ignore=["w"]) == ["h"]


def test_two_files_that_disagree_on_a_run_are_refused(tmp_path):
    x = random("wy", 4).assign(run=[1, 2, 3, 4])
    x[["run", "y"]].assign(y=x.y.where(x.run != 3, 9)).to_csv(tmp_path / "y.csv", index=False)
    with pytest.raises(gs.InputError, match=r"Line 4 of .* and line 4 of .* differ in 'y'"):
        fitted_inputs(x, results=str(tmp_path / "y.csv"), key="run", output=["y"])


@pytest.mark.parametrize("rows", [8, 16, 60])
@pytest.mark.parametrize("turn", range(6))
def test_no_result_becomes_an_input_wherever_it_stands(rows, turn):
    table = brackets(rows, turn)[[*INPUTS, *np.roll(RESULTS, turn)]]
    try:
        found = runs_of(table, "stress<=60", output=["mass"])
    except gs.InputError as error:
        assert "--inputs" in str(error) and "--keep" in str(error)
        found = runs_of(table, "stress<=60", output=["mass"], inputs=INPUTS)
    assert found.space.names == INPUTS and [*found.y] == ["mass", "stress"]


def test_results_that_the_rows_show_to_be_such_are_left_out():
    assert runs_of(brackets(60), "stress<=60", output=["mass"]).space.names == INPUTS
    with pytest.raises(gs.InputError, match=r"8 rows do not show.*--ignore sag,freq,cost,life"):
        runs_of(brackets(8), "stress<=60", output=["mass"])
    with pytest.raises(gs.InputError, match=r"largely from.*--ignore mass for results"):
        fitted_inputs(brackets(30)[[*INPUTS, "mass", "life"]], output=["life"])


@pytest.mark.parametrize("seed", range(5))
def test_an_ordinary_table_needs_no_more_options(seed):
    table = brackets(12, seed)
    for order in [*INPUTS, "mass"], ["mass", *INPUTS]:
        assert fitted_inputs(table[order], output=["mass"]) == INPUTS
    for order in [*INPUTS, "mass", "stress"], [*INPUTS, "stress", "mass"]:
        assert runs_of(table[order], "stress<=60", output=["mass"]).space.names == INPUTS


def test_one_far_row_is_no_evidence():
    table = random("aby", 16)
    assert fitted_inputs(pd.concat([table, table.agg(["sum"]) * 1.5]), output=["y"]) == ["a", "b"]


def test_a_verdict_beyond_the_result_is_no_choice():
    table = brackets(60)[[*INPUTS, "mass"]]
    for words in ("pass", "fail"), ("light", "heavy"):
        with pytest.raises(gs.InputError, match="--ignore verdict"):
            fitted_inputs(table.assign(verdict=np.where(table.mass < 4, *words)), output=["mass"])


def test_a_limit_makes_no_input_of_a_column_unless_the_user_does():
    table = brackets(16)[[*INPUTS, "mass"]]
    with pytest.raises(gs.InputError, match="--output b for a result or --keep b for an input"):
        runs_of(table, "b<=1.5", output=["mass"])
    assert runs_of(table, "b<=1.5", output=["mass"], keep=["b"]).space.names == INPUTS
    parts = table[[*"abc"]].div(table[[*"abc"]].sum(axis=1), axis=0).join(table.mass)
    assert runs_of(parts, "c<=0.3", output=["mass"]).space.names == [*"abc"]


@pytest.mark.parametrize(
    ("name", "values"), [("n", range(3, 11)), ("order", [2, 4, 6, 8, 3, 12, 5, 10])]
)
def test_a_column_that_may_number_the_runs_is_refused(name, values):
    table = pd.DataFrame({name: values}).join(random("ay", 8))
    with pytest.raises(gs.InputError, match=f"--ignore {name} for a run number or --keep {name}"):
        fitted_inputs(table, output=["y"])
    assert fitted_inputs(table, output=["y"], keep=[name]) == [name, "a"]


@pytest.mark.parametrize("total", [1, 100])
def test_a_few_rows_show_a_mixture_of_many_parts(total):
    parts = total * np.random.default_rng(0).dirichlet([2] * 5, 4)
    table = random("t", 4).join(pd.DataFrame(parts, columns=INPUTS).round(3))
    assert relations(table) == [f"a + b + c + d + e = {total}"]
    assert relations(table.assign(e=table.e * 0.9)) == []


def long_table(count=6, places=range(5)):
    designs = pd.DataFrame({"metal": ["steel", "tin"] * count, "k": np.arange(2 * count) ** 2 + 1})
    table = designs[:count].merge(pd.DataFrame({"t": [*places]}), how="cross")
    return table.eval("V = k * exp(-t / 9)").astype({"k": str})


def curves_of(frame, **columns):
    return by_run(cells(frame), Columns(output=["V"], axis="t", **columns))[2]["V"]


def test_the_rows_of_a_run_are_grouped_by_value():
    table = long_table()
    table.loc[[1, 12], "metal"] = "Steel"
    table.loc[[2, 3], "k"] = ["1.0", "1e0"]
    table = table.assign(Row=range(30), note=["", "checked", ""] * 10)
    found = curves_of(table)
    assert [curve.axis.tolist() for curve in found] == [[0, 1, 2, 3, 4]] * 6
    assert np.concatenate([curve.values for curve in found]) == pytest.approx(table.V)
    with pytest.raises(gs.InputError, match=r"Line 3 of .* shares its inputs with no other row"):
        curves_of(table, keep_case=True)


@pytest.mark.parametrize("back", [[3, 2, 1, 0], [4, 3, 2, 1, 0], [3.5, 1.5, 0.5]])
def test_a_sweep_up_and_down_is_refused_at_its_turn(back):
    line = 8 if back[0] == 4 else 7
    with pytest.raises(gs.InputError, match=f"At line {line} of .* t turns back"):
        curves_of(long_table(places=[0, 1, 2, 3, 4, *back]))


@pytest.mark.parametrize("seed", range(5))
def test_repeats_and_rows_in_any_order_are_no_sweep(seed):
    table = long_table()
    assert len(curves_of(table.sample(frac=1, random_state=seed))) == 6
    assert len(curves_of(pd.concat([table, table[5 * seed :][:5]]))) == 7
    assert len(curves_of(table[::-1])) == 6


def test_a_run_in_pieces_is_refused():
    table = long_table(places=range(8))
    with pytest.raises(gs.InputError, match=r"Line 50 of .* repeats t = 2"):
        curves_of(pd.concat([table, table[2:3]]))
    with pytest.raises(gs.InputError, match=r"from line 6 of .* begins where another has ended"):
        curves_of(table.assign(state=np.where(table.t < 4, "elastic", "plastic")))


def two_curves(count=2):
    return long_table(count, np.linspace(0, 9, 25)).astype({"k": float})[["k", "t", "V"]]


def test_two_curves_are_too_few_to_judge(cli):
    two_curves().to_csv("runs.csv", index=False)
    _, out, said = cli("fit runs.csv --output V --kernel gaussian")
    measures = pd.read_csv(io.StringIO(out)).set_index("measure").value
    assert measures[["loo_q2", "loo_rmse", "coverage_95"]].isna().all()
    assert "V: 2 designs are too few to judge" in said and not re.search(r"Q² [-\d]", said)
    status, _, said = cli("fit runs.csv --output V --axis t")
    assert status == 2 and "three or more" in said


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["", "--axis t"])
def test_two_curves_get_no_accuracy_in_suggestions_or_on_the_page(cli, axis):
    two_curves().to_csv("runs.csv", index=False)
    status, _, said = cli(f"suggest runs.csv --output V {axis} --goal approximate --count 1")
    assert status == 0 and "too few" in said
    assert cli(f"report runs.csv --output V {axis}")[0] == 0
    page = Path("runs.html").read_text("utf-8")
    assert "too few" in page and "Q²" not in page and "% of the variation" not in page


@pytest.mark.parametrize("count", [1, 2])
def test_two_curves_meet_no_target_of_accuracy(count):
    table = two_curves(count)
    study = gs.Study({"k": (0, 3), "t": (0, 9)}, "approximate")
    study.tell(table[["k", "t"]], table.V)
    assert math.isnan(study.diagnose().q2) and study.accuracy() == math.inf


def test_an_axis_keeps_its_unit_and_has_only_one():
    def units(*places):
        table = random(["a", *(f"V{place}" for place in places)], 4)
        return by_run(cells(table), Columns(output=["V*"]))[0].units

    assert units("0s", "0.5s", "1s") == {"V.axis": "axis [s]"}
    with pytest.raises(gs.InputError, match="both ms and s"):
        units("500ms", "1s", "2s")
    long = cells(long_table().rename(columns={"t": "t [ms]"}))
    assert by_run(long, Columns(output=["V"], axis="t"))[0].units == {"V.axis": "t [ms]"}


def test_each_of_two_files_has_its_own_decimal_mark(tmp_path):
    (tmp_path / "y.csv").write_text("y;z\n1,250;0,5\n2,500;0,75\n0,125;1,5\n")
    table = by_run(cells(random("a", 3)), Columns(results=str(tmp_path / "y.csv")))[0]
    assert table.numbers("y") == [1.25, 2.5, 0.125]


@pytest.mark.parametrize("name", ["Run", "case"])
def test_two_files_are_joined_by_their_run_numbers_under_any_name(tmp_path, name):
    (tmp_path / "y.csv").write_text(f"{name},y\n3,30\n1,10\n2,20\n")
    x = random("a", 3).assign(run=[1, 2, 3])
    table, options, _ = by_run(cells(x), Columns(results=str(tmp_path / "y.csv")))
    assert table.numbers("y") == [10, 20, 30] and options.output == ["y"]


@pytest.mark.parametrize(
    ("last", "words"), [("1,1,5\n1,0,4\n", "At line 5 of"), ("1,3,high\n", "Line 5, column 'V' of")]
)
def test_a_fault_in_the_file_of_results_is_named_by_its_line_there(tmp_path, last, words):
    (tmp_path / "y.csv").write_text(f"run,t,V\n1,0,1\n1,1,2\n1,2,3\n{last}")
    options = Columns(results=str(tmp_path / "y.csv"), axis="t")
    with pytest.raises(gs.InputError, match=rf"{words} \S*y\.csv"):
        by_run(cells(random("a", 2).assign(run=[1, 2])), options)
