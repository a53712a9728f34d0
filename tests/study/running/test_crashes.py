"""A study runs whatever its function holds, and in as many inputs as the limit allows."""

from dataclasses import dataclass, field

import pytest

import gpsample as gs


class WithParameters:
    def __init__(self):
        self._parameters = {"shift": 0.3}


class Touchy:
    """An object that fails whenever it is looked at."""

    def __getattribute__(self, name):
        raise RuntimeError("not now")

    def __repr__(self):
        raise RuntimeError("not now")


class LikeAnArray:
    shape, dtype = (3,), float

    def tobytes(self):
        raise OSError("closed")


@dataclass
class HalfMade:
    value: float = field(init=False)


HELD = [WithParameters(), Touchy(), LikeAnArray(), HalfMade(), {1: WithParameters()}]


@pytest.mark.parametrize("index", range(len(HELD)))
def test_a_function_may_hold_anything(index, tmp_path):
    held = [HELD[index]]

    def simulator(x):
        return len(held) * (x[..., 0] - 0.3) ** 2

    for budget in 6, 8:
        study = gs.run(simulator, [(0, 1)], "min", budget=budget, path=tmp_path / "study")
    assert len(study) == 8 and study.best.y < 0.01
    problem = gs.problems.Problem("held", simulator, [(0, 1)], 0)
    result = gs.compare(problem, "sobol", seeds=2, budget=6, path=tmp_path / "comparison")
    assert result.failures.empty


def test_a_function_of_uqtestfuns():
    model = pytest.importorskip("uqtestfuns").Ishigami()
    study = gs.run(lambda x: model(x[None])[0], [(-3, 3)] * 3, "min", budget=8)
    assert study.y.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "goal", "strategy"),
    [
        (2050, "min", None),
        (2050, "min", "ei"),
        (2050, "approximate", None),
        (2050, "approximate", "voronoi"),
        (10_000, "min", None),
    ],
)
def test_a_study_in_thousands_of_inputs(dim, goal, strategy):
    def bowl(x):
        return (x[:, :3] - 0.3).square().sum(-1)

    sizes = {"initial": 20, "budget": 22, "batch": 2, "vectorized": True}
    study = gs.run(bowl, [(0, 1)] * dim, goal, strategy, **sizes)
    assert len(study.x.unique(dim=0)) == 22 and "22 samples" in study.summary()
