"""The command line, as a user meets it."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import gpsample as gs


@pytest.fixture
def results(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((25, 2)) * [10, 1], columns=["a", "b"])
    table.insert(1, "z", table.a + 5 * table.b**2)
    table.to_csv(tmp_path / "results.csv", index=False)
    return tmp_path / "results.csv"


SUGGEST = "suggest results.csv --output z --goal band:6:8"


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "gpsample", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--budget" in done.stdout
    assert "typer" in done.stderr
    assert "torch" not in done.stderr


@pytest.mark.slow
def test_run_writes_samples_and_a_page_and_resumes(cli, tmp_path):
    line = "run branin --goal band:20:30 --budget 25 --batch 5 --initial 10"
    status, out, err = cli(f"{line} --out runs/b")
    table = pd.read_csv(tmp_path / "runs/b/samples.csv")
    assert (status, out, len(table)) == (0, "", 25)
    np.testing.assert_allclose(table.y, gs.problems.get("branin")(table[["x1", "x2"]]))
    assert f"{table.y.between(20, 30).sum()} (" in err
    assert (tmp_path / "runs/b/samples.png").read_bytes().startswith(b"\x89PNG")
    assert "Find 20 ≤ y ≤ 30" in (tmp_path / "runs/b/report.html").read_text("utf-8")
    longer = pd.read_csv(io.StringIO(cli(line.replace("25", "30"))[1]))
    assert cli(f"{line.replace('25', '30')} --out runs/b")[0] == 0
    assert pd.read_csv(tmp_path / "runs/b/samples.csv").y.equals(longer.y)
    assert "Bounds: x1=" in cli("suggest runs/b/samples.csv --output y --goal min --count 1")[2]


def test_suggestions_lie_in_the_band_and_can_be_fed_back(cli, results):
    status, out, _ = cli(f"{SUGGEST} --count 4 --bounds b=0:1.2")
    first = pd.read_csv(io.StringIO(out))
    assert status == 0
    assert first.columns[:3].tolist() == ["a", "z", "b"]
    np.testing.assert_allclose(first.predicted_mean, first.a + 5 * first.b**2, atol=0.05)
    assert first.predicted_mean.between(6, 8).all()
    assert (first.probability > 0.9).all()

    pd.concat([pd.read_csv(results), first]).to_csv(results, index=False)
    results.write_text(results.read_text() + "5,NaN,0.1,,,\n")
    _, out, err = cli(f"{SUGGEST} --count 4 --bounds b=0:1.2")
    assert "25 results, 1 failed runs and 4 pending" in err
    both = pd.concat([first, pd.read_csv(io.StringIO(out))])
    assert pdist(both[["a", "b"]] / [10, 1.2]).min() > 0.05


def test_suggest_on_real_measurements(cli, data):
    table = data / "crossed_barrel.csv"
    _, out, _ = cli(f"suggest {table} --output toughness --goal band:30:40 --count 10")
    designs, past = pd.read_csv(io.StringIO(out)), pd.read_csv(table).iloc[:, :4]
    unit = (designs[past.columns] - past.min()) / (past.max() - past.min())
    assert len(designs) == 10
    assert ((unit >= 0) & (unit <= 1)).all(axis=None)
    assert pdist(unit).min() > 0.1
    assert designs.probability.median() > 0.5
    assert designs.probability.min() > 0.005


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        ("run brannin --goal band:1:2 --budget 9", None, "did you mean 'branin'"),
        ("run branin --goal band:2:1 --budget 9", None, "must be below"),
        ("run branin --goal band:1:2 --budget 0", None, "budget must be"),
        ("run branin --goal band:1:2 --budget 9 --out results.csv", None, "results.csv"),
        ("suggest absent.csv --output z --goal band:1:2", None, "Cannot read absent.csv"),
        ("suggest results.csv --output zz --goal band:1:2", None, "choose from a, z, b"),
        (f"{SUGGEST} --bounds a=1", None, "NAME=LOW:HIGH"),
        (f"{SUGGEST} --bounds a=2:1", None, "swap them"),
        (f"{SUGGEST} --bounds c=1:2", None, "Unknown column 'c'"),
        (SUGGEST, b"", "must have a header"),
        (SUGGEST, b"\x89PNG\0\0\1\2\3", "not text"),
        (SUGGEST, b"PK\3\4 cut short", "not a sound xlsx"),
        (SUGGEST, b"a,z\n1,2\n\nlow,3\n", "Line 4, column 'a'"),
        (SUGGEST, b"a,z\n1,2\n3,4\n5,6,7\n", "Line 4"),
        (SUGGEST, b"a,a,z\n1,2,3\n", "repeats the name"),
        (SUGGEST, b"a,z\n1,\n", "no result"),
        (SUGGEST, b"a,z\n1,2\n", "--bounds"),
        (SUGGEST, b"a,z\n1,2\n2,3\n,4\n", "Line 4, column 'a' of results.csv has nothing"),
        (SUGGEST, b"a,z\n1,2\n2,crash\n", "write NaN"),
        (SUGGEST, b'a,z\n"1,234",2\n7,3\n', "may be 1234 or 1.234; give the decimal mark"),
        (SUGGEST, b"a,z\n" + b"1,2\n" * 1_000_100, "limit of 1,000,000 rows"),
        (f"{SUGGEST} --constraint b", None, "must look like"),
        (f"{SUGGEST} --integer a", None, "whole bounds"),
        (f"{SUGGEST} --sheet 1", None, "is text"),
        (f"{SUGGEST} --inputs z", None, "both an input and an output"),
        ("fit results.csv", None, "--output, from a, z, b"),
        ("fit results.csv --output z --out results.csv", None, "a file of its own"),
        ("predict results.csv results.csv", None, "not a gpsample model"),
        ("report .", None, "no study"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_gets_one_line_and_status_2(line, text, message, cli, results):
    if text is not None:
        results.write_bytes(text)
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_list_names_everything(cli):
    table = pd.read_csv(io.StringIO(cli("list")[1]))
    assert {"hartmann6", "near-min", "qor", "sobol"} <= set(table.name)
    assert table.description.notna().all()


def test_run_optimises_under_constraints_until_a_rule_stops_it(cli):
    status, out, err = cli("run sasena2 --goal min --budget 30 --cheap --stop target:-0.748")
    samples = pd.read_csv(io.StringIO(out))
    assert (status, len(samples) < 30, samples.y.min() <= -0.748) == (0, True, True)
    assert samples[["g1", "g2", "g3"]].max(axis=None) <= 0
    assert "Tight constraints: g1, g3." in err
