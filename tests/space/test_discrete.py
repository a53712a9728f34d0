"""Whole numbers and choices."""

import itertools

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs

MIXED = {"x": (0, 1), "n": gs.Integer(1, 20), "metal": gs.Choice(["iron", "tin", "zinc"])}
OFFSET = {"iron": 0.5, "tin": 0.0, "zinc": 1.0}


def mixed(x, n, metal):
    assert type(n) is int
    return (x - 0.3) ** 2 + ((n - 13) / 10) ** 2 + OFFSET[metal]


@given(st.integers(1, 9), st.integers(0, 12), st.booleans())
def test_every_whole_number_survives_the_cube(low, extra, log):
    space = gs.Space(
        [gs.Integer(low, low + extra, log), gs.Choice([None, 2.5]), gs.Choice(["only"])]
    )
    x = torch.tensor([*itertools.product(range(low, low + extra + 1), (0, 2.5), (0,))]).double()
    assert torch.equal(space.from_unit(space.to_unit(x)), x)
    assert space.size == len(x)
    assert space.contains(
        space.from_unit(torch.tensor([[0.0], [1.0]]).double().repeat(1, len(space.axes)))
    ).all()


def test_a_small_space_gives_each_point_once_and_then_says_so():
    study = gs.Study([gs.Integer(0, 2)] * 2, "min")
    with pytest.warns(gs.GpsampleWarning, match="exhausted after these 9"):
        x = study.ask(10)
    assert sorted(x.tolist()) == [[a, b] for a in range(3) for b in range(3)]
    with pytest.raises(gs.ExhaustedError, match="exhausted"):
        study.ask(1)


@pytest.mark.parametrize("strategy", [None, "thompson", "random", "lola-voronoi"])
def test_a_run_ends_when_the_allowed_points_are_spent(strategy):
    limit = gs.Constraint(lambda x: x.sum(-1), high=3)
    settings = {"budget": 20, "batch": 3, "initial": 4, "constraints": limit}
    study = gs.run(lambda x: x[0] - x[1] ** 2, [gs.Integer(0, 3)] * 2, "min", strategy, **settings)
    assert sorted(study.x.tolist()) == [[a, b] for a in range(4) for b in range(4 - a)]
    assert study.stop_reason.startswith("exhausted")


def test_a_mixed_optimum_is_found_and_reported_by_name():
    study = gs.run(mixed, MIXED, "min", budget=32, batch=2)
    assert study.space.point(study.best.x) == {
        "x": pytest.approx(0.3, abs=0.02),
        "n": 13,
        "metal": "tin",
    }
    assert "n = 13, metal = tin" in study.summary()
    frame = study.to_frame()
    assert frame.n.dtype == int and set(frame.metal) == set(OFFSET)
    assert_close(study.model.predict(frame).mean, study.y, rtol=0, atol=1e-2)


@pytest.mark.slow
def test_regions_and_whole_functions_take_them_too():
    study = gs.run(mixed, MIXED, "band:0:0.6", budget=40)
    designs = [mixed(**study.space.point(x)) for x in study.region().designs(10)]
    assert study.inside[20:].double().mean() > 0.6 and max(designs) < 0.62
    assert gs.run(mixed, MIXED, "approximate", budget=40, batch=10).accuracy() < 0.05


def test_the_order_of_options_means_nothing(rand):
    table = pd.DataFrame({"x": rand(18).cpu(), "metal": [*OFFSET] * 6})
    y, means = (5 * table.x).map(lambda v: v**0.5) + table.metal.map(OFFSET), []
    for order in ["iron", "tin", "zinc"], ["tin", "zinc", "iron"]:
        study = gs.Study(
            {"x": (0, 1), "metal": gs.Choice(order)}, "min", surrogate=gs.Kriging(starts=1)
        )
        study.tell(table, y)
        means.append(study.model.predict({"x": [0.5] * 3, "metal": [*OFFSET]}).mean)
    assert_close(*means, rtol=0, atol=1e-3)


def test_mistakes():
    study = gs.Study(MIXED, "min")
    for work, words in [
        (lambda: gs.Integer(0, 2.5), "whole bounds"),
        (lambda: gs.Choice("abc"), "list of options"),
        (lambda: gs.Choice([1, 1]), "different options"),
        (lambda: study.tell([[0.5, 3, 7]], [1]), "index from 0 to 2"),
        (lambda: study.tell({"x": 0.5, "n": 3, "metal": "tinn"}, 1), "did you mean 'tin'"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            work()
