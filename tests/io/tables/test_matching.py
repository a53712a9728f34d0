"""A column serves the name that it has, in the unit that it has."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.core import names
from gpsample.io.tables import load_table
from gpsample.io.tables.points import points_of


def table_of(columns, rows=20):
    x = np.random.default_rng(0).random((rows, 2)).round(4)
    return pd.DataFrame(x, columns=columns).assign(y=3 * x[:, 0] - x[:, 1])


@pytest.fixture
def predict(cli):
    """Fits y = 3·first − second under some names, and predicts a query."""

    def call(columns, query):
        table_of(columns).to_csv("runs.csv", index=False)
        assert cli("fit runs.csv --output y --out m.npz")[0] == 0
        Path("new.csv").write_text(query, "utf-8")
        return cli("predict m.npz new.csv")

    return call


@pytest.mark.parametrize(
    ("columns", "query", "words"),
    [
        (["gap [mm]", "b"], "gap [m],b\n0.5,0.5\n", "gap in mm, not m"),
        (["P [mW]", "b"], "P [MW],b\n0.5,0.5\n", "P in mW, not MW"),
        (["gap [mm]", "b"], "gap,b\nm,-\n0.5,0.5\n", "in mm, not m"),
        (["T (inlet)", "T (wall)"], "T (inlet),Twall\n0.5,0.5\n", "lacks the input 'T (wall)'"),
        (["T (inlet)", "T (wall)"], "T,other\n0.5,0.5\n", "lacks the input 'T (inlet)'"),
        (["t", "T"], "T,other\n0.5,0.5\n", "lacks the input 't'"),
    ],
)
def test_no_column_stands_in_for_another(predict, columns, query, words):
    status, out, said = predict(columns, query)
    assert status == 2 and not out and words in said


@pytest.mark.parametrize(
    ("columns", "query", "remark"),
    [
        (["t", "T"], "T,t\n0.25,0.75\n", ""),
        (["gap [mm]", "b"], "b,Gap (mm)\n0.25,0.75\n", "'Gap (mm)' of new.csv is taken for"),
        (["gap [mm]", "b"], "b,gap\n0.25,0.75\n", "is taken for 'gap [mm]', in mm."),
    ],
)
def test_a_looser_match_is_the_only_one_and_is_reported(predict, columns, query, remark):
    _, out, said = predict(columns, query)
    assert pd.read_csv(io.StringIO(out)).predicted_mean[0] == pytest.approx(2, abs=1e-3)
    assert remark in said if remark else not said


def test_candidates_in_another_unit_are_refused(cli):
    table_of(["gap [mm]", "b"]).to_csv("runs.csv", index=False)
    table_of(["gap [m]", "b"]).drop(columns="y").to_csv("parts.csv", index=False)
    status, _, said = cli("suggest runs.csv --output y --goal min --candidates parts.csv")
    assert status == 2 and "gap in mm, not m" in said
    with pytest.raises(gs.InputError, match="gap in mm, not m"):
        gs.Study({"gap [mm]": (0, 1), "b": (0, 1)}, "min", candidates="parts.csv")


def test_a_frame_from_read_table_brings_its_units_along():
    read = gs.read_table(io.StringIO("gap,y\nm,N\n0.1,1\n0.2,2\n0.3,4\n"))
    study = gs.Study({"gap": (0, 1)}, "min", units={"gap": "mm"})
    with pytest.raises(gs.InputError, match="gap in mm, not m"):
        study.tell(read[["gap"]], read[["y"]])
    assert not len(study)


def test_a_bracket_that_differs_is_another_output(cli):
    table_of(["a", "b"]).rename(columns={"y": "stress (min)"}).to_csv("runs.csv", index=False)
    status, _, said = cli("fit runs.csv --output 'stress (max)'")
    assert status == 2 and "stress (max)" in said


SPELLINGS = st.sampled_from(
    [stem + tail for stem in ("t", "T", "a b", "A_b") for tail in ("", " [m]", " [mm]", " (in)")]
)


@given(
    st.lists(SPELLINGS, min_size=1, max_size=3, unique=True),
    st.lists(SPELLINGS, min_size=2, max_size=5, unique=True),
    st.randoms(use_true_random=False),
)
def test_any_renaming_or_order_gives_the_same_points_or_a_refusal(inputs, columns, random):
    def read(order):
        values = ",".join(str(columns.index(name)) for name in order)
        table = load_table(io.StringIO(f"{','.join(order)}\n{values}\n{values}\n"), header=1)
        try:
            points = points_of(table, space, {})
        except gs.InputError:
            return None
        return [columns[int(place)] for place in space.read(points)[0]], table.remarks

    space = gs.Space(dict.fromkeys(inputs, (0, 9)))
    found, shuffled = read(columns), read(random.sample(columns, len(columns)))
    assert found == shuffled and (found or not {*inputs} <= {*columns})
    for name, column in zip(inputs, found[0] if found else (), strict=False):
        brackets = {names.parts_of(name)[1], names.parts_of(column)[1]} - {None}
        assert len(brackets) < 2 and found[0].count(column) == 1
        assert column == name or (name not in columns and repr(column) in " ".join(found[1]))
