"""The kinds of `Quantity` that a study's outputs have."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpsample as gs
from gpsample.engine.data.quantities import KnownQuantity, Quantity
from gpsample.outputs.quantities import CurveQuantity, DerivedQuantity, SourceQuantity
from gpsample.space.scatter.quantities import OverScatter
from gpsample.space.scatter.statistic import Statistic

TIME = np.linspace(0, 1, 5)


def results_of(space, goal, **settings):
    study = gs.Study(space, goal, initial=4, **settings)
    x = study.ask(4)
    study.tell(x, [{"v": gs.Curve(TIME, a * TIME), "f": b, "g": a + b} for a, b in x.tolist()])
    return study._assessment.results


def test_each_name_has_its_kind_and_its_row():
    derived = {"peak": "max(v) + f"}
    goal = gs.Minimize(lambda x: x[..., 0])
    quantities = results_of([(0, 1)] * 2, goal, constraints="g <= 1", derived=derived).quantities
    kinds = {name: type(quantities[name]) for name in ("objective", "g", "peak", "v", "f")}
    assert list(kinds.values()) == [
        KnownQuantity,
        Quantity,
        DerivedQuantity,
        CurveQuantity,
        SourceQuantity,
    ]
    assert [quantities[name].place for name in kinds] == [0, 1, 2, None, None]
    assert quantities["v"].shape == (5,) and quantities["v"].axis.tolist() == TIME.tolist()
    with pytest.raises(LookupError, match="no row"):
        _ = quantities["v"].row


def test_under_scatter_any_kind_keeps_its_nature_and_gains_a_statistic_and_a_probability():
    results = results_of(
        {"a": gs.Real(0, 1, std=0.01), "b": (0, 1)},
        gs.Minimize("peak", over="quantile:0.9"),
        constraints=["g <= 1 @ 0.99", "a + b >= 0.1 @ 0.9", "f <= 2"],
        derived={"peak": "max(v)"},
    )
    target = results.rules.target
    assert isinstance(target, OverScatter) and isinstance(target.per_run, DerivedQuantity)
    assert target.is_derived and target.statistic == Statistic("quantile", 0.9)
    assert results.rules.chances == {"g": 0.99, "a + b": 0.9}
    assert [quantity.name for quantity in results.rules.required] == ["peak", "g", "f"]
    assert results.quantities["v"].shape == (5,)


def test_a_window_that_was_asked_for_gets_no_warning_through_a_wrapping_surrogate(host_rand):
    x = host_rand(20, 2)
    y = x.square().sum(-1)
    related = pd.DataFrame({"a": x[:, 1], "b": x[:, 0], "y": y})
    settings = {"surrogate": gs.Kriging(window=10), "related": related}
    study = gs.Study({"a": (0, 1), "b": (0, 1)}, "min", "ei", **settings)
    study.tell(x, y)
    with warnings.catch_warnings(action="error"):
        assert study.model.window == 10
