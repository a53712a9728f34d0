import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.io.tables import splitting
from gpsample.io.tables.relations import relations


@pytest.fixture
def suggest(cli):
    def call(table, options="", goal="min", count=4):
        table.to_csv("runs.csv", index=False)
        status, out, said = cli(
            f"suggest runs.csv --output y --goal {goal} --count {count} {options}"
        )
        assert status == 0, said
        Path("out.csv").write_text(out)
        return pd.read_csv(io.StringIO(out), float_precision="round_trip"), said

    return call


def random(names, rows=20, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((rows, len(names))), columns=[*names])


def mixtures(rows=15, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).dirichlet([2] * 3, rows), columns=[*"abc"])


def test_a_relation_in_every_row_is_found_and_kept(suggest):
    table = mixtures().round(2).eval("y = a + 2 * b + 3 * c - 4 * (a - 0.5) ** 2")
    assert table.eval("a + b + c").nunique() > 1
    designs, said = suggest(table, goal="max")
    assert "Found the relation a + b + c = 1" in said
    assert np.allclose(designs.eval("a + b + c"), 1, rtol=0, atol=1e-12)
    assert designs[[*"abc"]].round(2).equals(designs[[*"abc"]])
    designs, said = suggest(table, "--no-relations", "max", 1)
    assert "relation" not in said and abs(designs.eval("a + b + c")[0] - 1) > 0.1


@given(st.integers(0, 10_000), st.integers(8, 60), st.integers(2, 12))
def test_relations_come_with_plain_coefficients_and_only_where_there_are_some(seed, rows, digits):
    table = mixtures(rows, seed).assign(t=20 + 50 * random("t", rows, seed).t).round(digits)
    assert relations(table) == ["a + b + c = 1"]
    assert relations(random("abcd", rows, seed).round(digits)) == []


def test_several_relations_are_told_apart():
    table = (100 * mixtures(20)).round().assign(**{"T (C)": np.arange(20) ** 2 % 17})
    table = table.assign(c=100 - table.a - table.b, kelvin=table["T (C)"] + 273.15, d=table.a / 2)
    assert relations(table) == ["a + b + c = 100", "'T (C)' - kelvin = -273.15", "a - 2 * d = 0"]


def test_designs_off_a_near_relation_are_flagged(suggest):
    table = random("abcd", 30).assign(b=lambda f: f.a**2 + 0.02 * f.b).eval("y = a - b + c + d")
    designs, said = suggest(table, count=2)
    assert (designs.extrapolated == ((designs.b - designs.a**2).abs() > 0.1)).all()
    assert designs.extrapolated[0] and "extrapolation" in said
    designs, said = suggest(random("ab", 30).eval("y = (a - 0.5) ** 2 + (b - 0.5) ** 2"), count=1)
    assert not designs.extrapolated[0] and "extrapolation" not in said


def test_five_rows_and_many_choices_give_designs_that_spread_out(suggest):
    table = random("ty", 5).assign(metal=[*"ABCDE"], coat=[*"PQRPQ"], tool=[*"uvwxu"])
    designs, _ = suggest(table, count=3)
    best = table.loc[table.y.idxmin()]
    assert (designs[["metal", "coat", "tool"]] == best[["metal", "coat", "tool"]]).sum(
        axis=1
    ).max() < 3
    assert len(designs.drop_duplicates(["metal", "coat", "tool"])) == 3


def test_digits_can_be_set_and_break_no_constraint(suggest, cli):
    table = (100 * random(["w", "wall size"])).round(2).assign(r=[1e-6, 3.3e-5, 4.7e-4, 1e-2] * 5)
    table = table.assign(y=-table.w - table["wall size"] / 2, load=1.003 * table.w)
    limits = """--constraint 'load<=70' --constraint '"Wall size" / w <= 0.777' --log r"""
    designs, _ = suggest(table, limits, count=2)
    assert designs[["w", "wall size"]].round(2).equals(designs[["w", "wall size"]])
    assert designs.w[0] > 69 and designs.w.max() * 1.003 <= 70
    assert 0.77 < (designs["wall size"] / designs.w).max() <= 0.777
    assert [float(f"{r:.2g}") for r in designs.r] == designs.r.tolist()
    with Path("runs.csv").open("a") as file:
        file.write(Path("out.csv").read_text())
    assert "2 pending" in cli("suggest runs.csv --output y --goal min --ignore load --count 1")[2]


@pytest.mark.filterwarnings("ignore:.* lie outside the bounds")
def test_inputs_are_held_stepped_or_listed(suggest):
    table = random("utr", 24).assign(m=["steel", "tin"] * 12).eval("y = (u - t) ** 2 + t")
    options = "--fix t=0.8 --fix m=TIN --step u=0.05 --levels r=0.22,0.47 --count 2"
    designs, said = suggest(table, options)
    assert {*designs.t} == {0.8} and {*designs.m} == {"tin"} and {*designs.r} <= {0.22, 0.47}
    assert designs.u[0] == 0.8 and "(steps of 0.05)" in said
    designs, _ = suggest(table.drop(columns=["r", "m"]), "--bounds t=0.9:0.9", count=1)
    assert designs.iloc[0][["u", "t", "predicted_mean"]].tolist() == pytest.approx(
        [0.9] * 3, abs=0.02
    )


def test_designs_come_from_a_library_with_its_names(suggest):
    parts = random("ab", 60).assign(part=[f"P{i}" for i in range(60)], m=["x", "y", "z"] * 20)
    parts.to_csv("parts.csv", index=False)
    table = parts[parts.m != "z"][:12].eval("y = (a - 0.5) ** 2 + b")
    designs, said = suggest(table, "--candidates parts.csv")
    assert len(designs.merge(parts)) == 4 and not {*designs.part} & {*table.part}
    assert f"lines {int(designs.part[0][1:]) + 2}, " in said


def test_a_very_wide_table_is_refused_before_it_is_split(cli, monkeypatch):
    header = ",".join(f"c{i}" for i in range(50_000))
    Path("wide.csv").write_text(header + "\n" + ("1.5," * 49_999 + "2\n") * 5)
    monkeypatch.setattr(splitting, "split", lambda *_: pytest.fail("it was split"))
    status, _, said = cli("suggest wide.csv --output c0 --goal min")
    assert status == 2 and "50,000 columns" in said


@pytest.mark.parametrize(
    "nest", ["[" * 50_000 + "]" * 50_000, "{a=" * 50_000, "[" * 300 + "]" * 300], ids=range(3)
)
def test_a_deeply_nested_study_file_gets_one_sentence(cli, nest):
    Path("study.toml").write_text(f"goal = {nest}\n")
    status, _, said = cli("run study.toml")
    assert status == 2 and said.count("\n") == 1 and len(said) < 200


def test_a_study_file_takes_the_new_inputs_and_rules(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        'goal = "min"\nbudget = 9\nrules = ["a + b = 1"]\ncandidates = "parts.csv"\n'
        "[inputs]\na = {low = 0, high = 1, step = 0.25}\nb = [0, 1]\n"
        "r = {levels = [1, 10], log = true}\n"
        '[constraints]\n"a * r" = {high = 3}\n[simulator]\ncommand = ["true"]\n'
    )
    (tmp_path / "parts.csv").write_text("a,b,r\n0.25,0.75,10\n0.5,0.5,10\n0.5,0.4,1\n0.3,0.7,1\n")
    given = gs.StudyFile.read(file).arguments
    study = gs.Study(
        **{name: given[name] for name in ("space", "goal", "constraints", "candidates")}
    )
    assert study._room(9) == 1 and study.ask().tolist() == [[0.25, 0.75, 10]]


@pytest.mark.slow
def test_a_run_goes_on_from_another_under_a_rule_and_a_held_input(cli):
    assert cli("run hartmann3 --goal min --budget 8 --strategy sobol --out old")[0] == 0
    options = "--from old --constraint 'x1 + x2 = 1' --fix x3=0.5"
    status, out, _ = cli(f"run hartmann3 --goal min --budget 11 {options}")
    rows = pd.read_csv(io.StringIO(out))
    assert status == 0 and rows.y[:8].equals(pd.read_csv("old/samples.csv").y)
    assert np.allclose(rows[8:].eval("x1 + x2"), 1) and rows.x3[8:].tolist() == [0.5] * 3


def test_the_command_compares_strategies_on_a_table(cli):
    random("yab", 40).to_csv("runs.csv", index=False)
    status, out, _ = cli(
        "compare --problem runs.csv --output y --strategy random --budget 40 --metric top"
    )
    assert status == 0 and pd.read_csv(io.StringIO(out)).problem.tolist() == ["runs.csv"]
