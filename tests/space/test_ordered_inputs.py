import math
from decimal import Decimal

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs

E12 = [10, 12, 15, 18, 22, 27, 33, 39, 47, 56, 68, 82]


@given(
    st.integers(-50, 50),
    st.sampled_from(["0.05", "0.3", "25", "1e-7"]),
    st.integers(1, 40),
    st.booleans(),
)
def test_steps_are_the_decimals_that_a_person_would_write(first, step, count, log):
    low = Decimal(step) * (abs(first) + 1 if log else first) / 2
    exact = [float(low + k * Decimal(step)) for k in range(count + 1)]
    space = gs.Space([gs.Real(exact[0], exact[-1] + 0.4 * float(step), log, float(step))])
    x = space.from_unit(torch.linspace(0, 1, 4001, dtype=torch.float64)[:, None])
    assert x.unique().tolist() == exact and space.size == len(exact)
    assert torch.equal(space.from_unit(space.to_unit(x)), x) and space.takes(x).all()


@pytest.mark.parametrize("log", [False, True])
def test_levels_lie_on_their_scale_and_are_drawn_evenly(log):
    space = gs.Space({"r": gs.Levels([1000, 1, 100, 10], log), "w": (0, 1)})
    unit = space.to_unit(space.read({"r": [1, 10, 100, 1000], "w": [0] * 4}))[:, 0]
    assert (unit.diff() / unit.diff()[0]).tolist() == pytest.approx(
        [1, 1, 1] if log else [1, 10, 100]
    )
    assert space.nearest(torch.tensor([40.0, 0]).double())[0] == (100 if log else 10)
    for settings in {"initial": 200}, {"initial": 0, "strategy": "random"}:
        x = gs.Study(space, "min", **settings).ask(200)
        values, counts = x[:, 0].unique(return_counts=True)
        assert values.tolist() == [1, 10, 100, 1000] and counts.min() > 30
    assert type(space.point(x[0])["r"]) is int


@pytest.mark.slow
def test_twelve_catalogue_sizes_are_searched_in_order(tmp_path):
    def divider(top, bottom, trim):
        return math.log(top / 33) ** 2 + math.log(bottom / 15) ** 2 + (trim - 0.35) ** 2

    sizes = gs.Levels(E12, log=True)
    space = {"top": sizes, "bottom": sizes, "trim": gs.Real(0, 1, step=0.05)}
    study = gs.run(divider, space, "min", budget=24, batch=2, path=tmp_path)
    assert study.best.x.tolist() == [33, 15, 0.35] and len(study.x.unique(dim=0)) == 24
    assert gs.Study.load(tmp_path).space == study.space
    study.model.save(tmp_path / "model.npz")
    assert gs.Emulator.load(tmp_path / "model.npz").space == study.space
    assert "one of 10, 12" in gs.report.html(study)


def test_a_result_between_the_steps_informs_but_is_no_answer():
    study = gs.Study({"n": gs.Integer(0, 10, step=5)}, "min")
    study.tell([[0], [4], [10]], [3, 0, 2])
    assert study.best.x.tolist() == [10] and study.ask().tolist() == [[5]]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gs.Real(0, 1, step=0), "step must be positive"),
        (lambda: gs.Real(0, 1, step=2), "fit in the range"),
        (lambda: gs.Integer(0, 9, step=1.5), "whole step"),
        (lambda: gs.Levels([]), "all differ"),
        (lambda: gs.Levels([1, 1.0]), "all differ"),
        (lambda: gs.Levels(["M3", "M4"]), "finite number"),
        (lambda: gs.Levels([0, 1], log=True), "positive"),
    ],
)
def test_mistakes_in_steps_and_levels_are_explained(make, words):
    with pytest.raises(gs.InputError, match=words):
        make()
