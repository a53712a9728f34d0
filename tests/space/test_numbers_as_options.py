"""An option that is a number is that number: in arrays, for the simulator, and after a reload."""

import json
import sqlite3
from contextlib import closing

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs

CELLS = gs.Choice([40, 10, 20])
OPTIONS = st.lists(
    st.sampled_from([0, 1, 2, 3, -1, 0.1, 20, 1e-9, "a", "b", None]), min_size=1, unique=True
)


def cost(cells, width):
    return (width - 0.3) ** 2 + abs(cells - 20) / 10


@given(OPTIONS)
def test_every_option_has_a_code_of_its_own_and_goes_round_the_cube(options):
    space = gs.Space({"c": gs.Choice(options), "w": (0, 1)})
    x = space.read([{"c": option, "w": 0.5} for option in options])
    assert len(x[:, 0].unique()) == len(options)
    for option, row in zip(options, x, strict=True):
        assert space.point(row)["c"] == option
        assert not isinstance(option, int | float) or row[0] == option
    assert torch.equal(space.from_unit(space.to_unit(x)), x)
    assert torch.equal(space.read(x.float()), x)
    assert space.contains(x).all() and space.takes(x).all()
    corners = space.from_shares(torch.tensor([[0.0], [1.0]]).double().expand(2, len(space.free)))
    assert [space.point(row)["c"] for row in corners] == [options[0], options[-1]]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulator_of_arrays_gets_the_numbers(vectorized):
    seen = set()

    def simulator(x):
        seen.update(x[..., 0].reshape(-1).tolist())
        return cost(x[..., 0], x[..., 1])

    study = gs.run(simulator, [CELLS, (0, 1)], "min", budget=14, vectorized=vectorized)
    assert seen == {10, 20, 40} and study.best.x[0] == 20 and study.best.y < 1e-3


def test_a_told_array_holds_the_numbers_and_an_index_is_refused():
    study = gs.Study({"n": gs.Choice([1, 2, 4]), "on": gs.Choice([True, False])}, "min")
    study.tell([[1, 1], [4, 0]], [0.5, 0.7])
    assert study.to_frame()[["n", "on"]].to_numpy().tolist() == [[1, True], [4, False]]
    with pytest.raises(gs.InputError, match="one of 1, 2, 4, and not an index"):
        study.tell([[0, 1]], [0.1])


def test_the_file_keeps_indices_and_gives_the_numbers_back(tmp_path):
    space, pool = (
        {"cells": CELLS, "width": (0, 1)},
        [[c, w / 9] for c in (10, 40) for w in range(9)],
    )
    with gs.Study(space, "min", path=tmp_path, candidates=pool, initial=6) as study:
        x = study.ask(2)
        study.tell(x[:1], cost(*x[:1].T))
        rest = study._remaining_design()
    with closing(sqlite3.connect(tmp_path / "study.sqlite")) as file:
        stored = [json.loads(row)[0] for (row,) in file.execute("SELECT x FROM points")]
    assert [CELLS.options[int(index)] for index in stored] == x[:, 0].tolist()
    again = gs.Study.load(tmp_path)
    assert torch.equal(torch.cat([again.x, again.pending]), x)
    assert again._candidates.tolist() == pool and torch.equal(again.ask(4), rest)


def test_a_dropped_option_between_the_others_is_learnt_from_but_no_answer():
    first = gs.run(cost, {"cells": CELLS, "width": (0, 1)}, "min", budget=12)
    fewer = {"cells": gs.Choice([10, 40]), "width": (0, 1)}
    study = gs.run(cost, fewer, "min", budget=15, previous=first)
    assert torch.equal(study.within_bounds, study.x[:, 0] != 20) and not study.within_bounds.all()
    assert study.best.x[0] == 10 and 20 not in study.x[12:, 0]


def test_levels_of_fidelity_that_are_numbers():
    def simulator(x):
        return (x[:, 1] - 0.3) ** 2 + 1 / x[:, 0]

    space = {"cells": gs.Fidelity({100: 0.1, 8: 1}), "width": (0, 1)}
    study = gs.run(simulator, space, "min", budget=6, vectorized=True)
    assert {*study.x[:, 0].tolist()} == {8, 100} and study.best.x[0] == 8
    assert study.model.predict([[0.3]]).mean.item() == pytest.approx(1 / 8, abs=0.01)
    assert study.ask(1, fixed={"cells": 100})[0, 0] == 100


@pytest.mark.slow
def test_conditions_rules_and_derived_numbers_see_the_numbers():
    space = {"cells": CELLS, "width": gs.Real(0, 1, when={"cells": [10, 20]})}
    study = gs.run(
        lambda cells, width: cost(cells, 1 if width is None else width),
        space,
        "min:total",
        derived={"total": "y + cells"},
        constraints="cells != 10 or width >= 0.5",
        budget=12,
    )
    runs = study.to_frame()
    assert (runs.width.isna() == (runs.cells == 40)).all()
    assert (runs.width[runs.cells == 10] >= 0.5).all()
    assert (runs.total - runs.y).round(9).tolist() == runs.cells.tolist()


def test_a_cut_along_a_choice_has_each_option_at_its_tick():
    study = gs.run(cost, {"cells": CELLS, "width": (0, 1)}, "min", budget=24, initial=24)
    axes = gs.report.surrogate(study, inputs="cells")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["40", "10", "20"]
    places, means = axes.lines[0].get_data()
    at_ticks = [means[abs(places - tick).argmin()] for tick in range(3)]
    assert at_ticks == pytest.approx([2, 1, 0], abs=0.1)


def test_numbers_among_words_are_found_though_a_file_made_text_of_them():
    space = gs.Space({"m": gs.Choice(["auto", 0, 1])})
    assert space.read({"m": ["1", "auto", "0"]}).equal(space.read({"m": [1, "auto", 0]}))
