"""Curves in tables and in the files of programs."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpsample as gs

ROOT = Path(__file__).parents[3]
T = np.array([0, 0.5, 1, 1.5, 2, 3, 10])


def volts(a, k):
    return np.multiply.outer(a, 1)[..., None] * np.exp(-np.multiply.outer(k, T) / 4)


@pytest.fixture
def runs(tmp_path):
    """The same 20 runs as a wide table, a long one, and in two files."""
    x = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (20, 2)), columns=["a", "k"])
    x.insert(0, "name", [f"run {i}" for i in range(20)])
    y = pd.DataFrame(volts(x.a.to_numpy(), x.k.to_numpy()), columns=[f"V{t:g}" for t in T])
    wide = pd.concat([x, y[sorted(y)]], axis=1)  # V10 stands before V2
    long = wide.melt([*x], var_name="t", value_name="V").sample(frac=1, random_state=0)
    long["t"] = long.t.str[1:]
    tables = {"wide": wide.drop(columns="name"), "long": long.drop(columns="name"), "inputs": x}
    tables["by_place"] = long.drop(columns=["a", "k"])
    tables["by_run"] = wide.drop(columns=["a", "k"]).iloc[::-1]
    tables["measured"] = pd.DataFrame({"t": T, "V": volts(1.3, 1.6), "V_noise": 0.01})
    for name, table in (tables | {"new": pd.DataFrame({"k": [1.6], "a": [1.3]})}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)


@pytest.mark.usefixtures("runs")
@pytest.mark.parametrize(
    "source",
    [
        "wide.csv --output 'V*'",
        "long.csv --output V --axis t",
        "inputs.csv --results by_run.csv --output 'V*'",
        "inputs.csv --results by_place.csv --axis t",
    ],
)
def test_every_layout_gives_the_same_model(cli, source):
    status, _, said = cli(f"fit {source} --out model.npz --kernel gaussian")
    assert status == 0 and "Read 20 results" in said, said
    predicted = pd.read_csv(io.StringIO(cli("predict model.npz new.csv")[1]))
    means = predicted[[f"predicted_mean_V[{t:g}]" for t in T]].to_numpy()
    assert means[0] == pytest.approx(volts(1.3, 1.6), abs=1e-3)


@pytest.mark.usefixtures("runs")
@pytest.mark.parametrize(
    ("question", "best"),
    [
        ("--goal match --measured measured.csv", [1.3, 1.6]),
        ("--goal min --derived 'e=abs(at(V, 0) - 1.3) + abs(at(V, 2) - 0.584)'", [1.3, 1.6]),
        (
            "--goal max --derived 'end=last(V)' --derived 'top=max(V)' --constraint 'top<=1.5' "
            "--bounds k=1:2",
            [1.5, 1],
        ),
    ],
)
def test_suggestions_from_a_table_of_curves(cli, question, best):
    status, out, said = cli(f"suggest long.csv --output V --axis t --count 1 {question}")
    assert status == 0, said
    assert pd.read_csv(io.StringIO(out))[["a", "k"]].iloc[0].tolist() == pytest.approx(
        best, abs=0.03
    )


@pytest.mark.usefixtures("runs")
@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("wide.csv --output 'W*'", "must match two or more"),
        ("odd.csv --output 'V*'", "also matches 'Volume'"),
        ("wide.csv --output V0 --axis a", "make no curves"),
        ("inputs.csv --results new.csv --output k --key name", "Unknown column 'name'"),
        ("by_place.csv --results by_run.csv --output V0", "must tell the runs"),
    ],
)
def test_tables_that_could_be_misread_are_refused(cli, source, words):
    pd.read_csv("wide.csv").assign(Volume=1).to_csv("odd.csv", index=False)
    status, _, said = cli(f"fit {source}")
    assert status == 2 and words in said


def test_a_programs_curve_comes_from_a_file_or_from_json(tmp_path):
    script = (
        (
            "open('out.txt', 'w').write('# sweep\\nf;re;im\\n1;0,5;1\\n2;1,5;{x}\\n');"
            'print(\'{{"z": {{"axis": [1, 2], "values": [3, {x}]}}, "v": [1, 2]}}\')'
        )
        .replace("{{", "{")
        .replace("}}", "}")
    )
    outputs = {"z": {"file": "out.txt", "axis": "f", "column": "re", "imaginary": 3}}
    line = [sys.executable, "-c", script]
    z = gs.Command(line, outputs=outputs).run({"x": 7}, tmp_path / "a")["z"]
    assert z.axis.tolist() == [1, 2] and z.values.tolist() == [0.5 + 1j, 1.5 + 7j]
    printed = gs.Command(line).run({"x": 7}, tmp_path / "b")
    assert printed["z"].values.tolist() == [3, 7] and printed["v"] == [1, 2]
    with pytest.raises(gs.SimulatorError, match="no curve for 'z': Unknown column 'volts'"):
        gs.Command(line, outputs={"z": {"file": "out.txt", "column": "volts"}}).run(
            {"x": 7}, tmp_path
        )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_how_to_calibrates_its_circuit(cli):
    folder, page = (
        ROOT / "examples" / "clamp",
        (ROOT / "docs" / "how-to" / "calibrate.md").read_text("utf-8"),
    )
    for name in "study.toml", "clamp.cir.template":
        assert (folder / name).read_text("utf-8") in page
    status, _, said = cli(f"run {folder / 'study.toml'} --workers 2 --out runs/clamp")
    assert status == 0 and "do not determine Rleak;" in said
    fit = pd.read_csv("runs/clamp/calibration.csv", index_col=0)
    for name, truth in {"R": 33, "L": 1.2e-3, "N": 1.4, "Rs": 12}.items():
        assert fit.low[name] < truth < fit.high[name] and fit["std"][name] < 0.1 * truth
    assert "Fit of vout" in Path("runs/clamp/report.html").read_text("utf-8")
