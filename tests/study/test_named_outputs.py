"""An output goes by its name, has one model, and reaches it through one kind of dataset."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.data.quantities import Outputs
from gpsample.engine.search.strategy import Strategy

SPACE = {"a": (0, 1), "b": (0, 1)}


def simulator(a, b):
    return {"y": math.exp(6 * (a - 0.3) ** 2 + 3 * b), "g": math.sin(3 * a) - b, "h": a - 2 * b}


@pytest.mark.parametrize(
    ("goal", "strategy"),
    [
        *((gs.Minimize("y"), name) for name in (None, "ei", "nei", "thompson", "trust-region")),
        *((gs.Band(2, 6, output="y"), name) for name in (None, "qor", "straddle")),
        (gs.NearMinimum(1, output="y"), None),
        (gs.Approximate(output="y"), None),
        (gs.Approximate(output="y"), "lola-voronoi"),
        (gs.Pareto(["y", "h"]), None),
    ],
    ids=str,
)
def test_the_order_of_the_outputs_rows_changes_nothing(goal, strategy, monkeypatch):
    def outcome():
        study = gs.run(
            simulator, SPACE, goal, strategy, constraints="g<=0.5", budget=12, initial=12
        )
        return study.ask(2), study.best.x, study.diagnose().predicted, [*study.models]

    *usual, names = outcome()
    made = Outputs.of
    monkeypatch.setattr(Outputs, "of", lambda *a: replace(o := made(*a), names=o.names[::-1]))
    *reversed_, other_names = outcome()
    assert other_names == names[::-1]
    assert_close(reversed_, usual, atol=2e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal", [gs.Minimize("y"), gs.Band(2, 6, output="y"), gs.Pareto(["y", "h"])], ids=str
)
def test_a_constraint_on_the_goals_own_output_shares_its_model(goal):
    class Spy(Strategy):
        def propose(self, scene, count):
            shapes.append(scene.model.batch_shape)
            return scene.candidates(count)

    study, shapes = gs.run(simulator, SPACE, goal, constraints="y >= 3", budget=30, batch=2), []
    gs.Study(SPACE, goal, Spy(), "y >= 3", previous=study).ask()
    assert shapes == [(len(goal.outputs), 1)]
    assert study.feasible.equal(study.y >= 3) and study.best.y >= 3
    query = torch.rand(50, 2, generator=torch.Generator().manual_seed(0)).double()
    truth = query.new_tensor([simulator(*x)["y"] for x in query.tolist()])
    near = (truth > 2) & (truth < 8)
    assert_close(study.model.predict_mean(query)[near], truth[near], rtol=0.1, atol=0)
    if isinstance(goal, gs.Minimize):
        assert study.best.y == pytest.approx(3, abs=0.03)


def test_a_study_a_table_and_lockstep_learn_from_the_same_dataset():
    seen = []

    class Spy(gs.Kriging):
        def learn(self, data, hints):
            seen.append(data)
            return super().learn(data, hints)

    problem = gs.problems.get("two-level", functions="currin")
    result = gs.compare(problem, "ei", surrogate=Spy(), seeds=1, budget=8)
    x = result.samples(problem.name, "ei")[0][: (lockstep := seen[0]).x.shape[1]]
    study = gs.Study(problem.space, "min", surrogate=Spy())
    study.tell(x, problem(x))
    assert study.model.record.tasks == 2
    gs.Emulator.fit(problem.space, x, problem(x), kriging=Spy())
    for data, field in itertools.product(seen[-2:], ["x", "outputs", "task"]):
        assert_close(getattr(data, field).squeeze(), getattr(lockstep, field).squeeze())
        assert data.tasks == 2 and data.names == ("y",)


def test_the_views_of_a_scene_combine_in_any_order():
    class Spy(Strategy):
        flexible = True

        def propose(self, scene, count):
            scenes.append(scene.base)
            return scene.candidates(count)

    scenes, space = [], SPACE | {"mesh": gs.Fidelity({"coarse": 0.1, "fine": 1})}
    study = gs.Study(space, gs.Minimize("y"), Spy(), "g <= 0", initial=0)
    x = torch.rand(30, 3, generator=torch.Generator().manual_seed(0)).double()
    x[:, 2] = torch.arange(30) % 2
    results = [simulator(a, b) for a, b, _ in x.tolist()]
    study.tell(x, [*results[:-1], {"y": results[-1]["y"]}])
    study.ask()
    found = []
    for order in itertools.permutations(["latent", "completed", "at_last_level"]):
        scene = scenes[0]
        for view in order:
            scene = getattr(scene, view)()
        found.append(scene.observed.outputs)
    assert scene.warp is not None and found[0].isfinite().all()
    assert all(outputs.equal(found[0]) for outputs in found)


@pytest.mark.parametrize(("name", "goal"), [("basins", "min"), ("cover", "near-min:0.5")])
def test_an_ablation_is_an_option(name, goal):
    whole, without = (
        gs.compare("hartmann3", strategy, goal, seeds=2, budget=36, batch=3).runs.y
        for strategy in (name, f"{name}:without=bottoms")
    )
    assert not whole.equals(without)
    with pytest.raises(gs.InputError, match="bottoms"):
        gs.Study(SPACE, goal, f"{name}:without=botoms")
