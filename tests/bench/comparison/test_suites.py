"""Suites by name, sweeps, and other libraries' optimisers as entries."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.comparison import lockstep


class Shrinking:
    """Random search about the best point."""

    def __init__(self, bounds, seed, width=0.2):
        (self.low, self.high), self.width = np.transpose(bounds), width
        self.random, self.x, self.y = np.random.default_rng(seed), [], []

    def ask(self, count):
        centre = self.x[np.argmin(self.y)] if self.y else (self.low + self.high) / 2
        steps = self.width * (self.high - self.low) * self.random.normal(size=(count, len(centre)))
        return np.clip(centre + steps, self.low, self.high)

    def tell(self, x, y):
        self.x, self.y = [*self.x, *x], [*self.y, *y]


def test_bbob_is_iohs_and_each_seed_has_its_instance():
    ioh = pytest.importorskip("ioh")
    result = gs.compare("bbob:dim=3:functions=8+21-22", "sobol", seeds=[0, 4], budget=12)
    assert len(gs.problems.suite("bbob")) == 24 and len(result.finals) == 6
    for seed, x in zip((0, 4), result.samples("f21 Gallagher101 (3D)", "sobol"), strict=True):
        native = ioh.get_problem(21, seed + 1, 3)
        row = result.finals.query("problem.str.startswith('f21') and seed == @seed")
        assert row.regret.item() == pytest.approx(min(native(x.tolist())) - native.optimum.y)


def test_uqtestfuns_are_that_packages():
    package = pytest.importorskip("uqtestfuns")
    problems = gs.problems.suite("uqtestfuns")
    x = problems["Borehole"].space.from_unit(torch.linspace(0, 1, 24).double().view(3, 8))
    assert len(problems) == 20
    assert_close(problems["Borehole"](x).numpy(), package.Borehole()(x.numpy()))


def test_the_high_dimensional_set_knows_its_optima():
    assert len(gs.problems.suite("high-dimensional")) == 9
    for problem in gs.problems.suite("high-dimensional:dim=20").values():
        first, second = map(problem.instance, (0, 1))
        x = torch.tensor(second.optimizers).double()
        assert second(x).item() == pytest.approx(second.optimum, abs=1e-3)
        assert first(x).item() > first.optimum + 0.1


def test_problems_of_one_size_share_a_batch_and_get_a_studys_points(monkeypatch, device):
    sizes, finish = [], lockstep._Seeds.finish
    monkeypatch.setattr(
        lockstep._Seeds, "finish", lambda b, s: sizes.append(len(b.parts)) or finish(b, s)
    )
    names, settings = ["branin", "hartmann3", "levy:dim=2"], {"budget": 12, "initial": 10}
    result = gs.compare(names, "ei", seeds=[3], batch=2, device=device, **settings)
    assert sorted(sizes) == [1, 2]
    for name in names[::2]:
        own = gs.problems.get(name)
        alone = gs.run(own, own.space, "min", "ei", batch=2, seed=3, vectorized=True, **settings)
        assert_close(result.samples(name, "ei")[0], alone.x.cpu(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "words"),
    [("bbob:functions=25", "from 1 to 24"), ("high-dimensional:functions=hiden", "hidden")],
)
def test_a_mistake_in_a_suite_is_named(name, words):
    with pytest.raises(gs.InputError, match=words):
        gs.compare(name, budget=10)


def test_a_sweep_is_its_members_one_by_one():
    def bound(mean, std, best, b=1):
        return b * std - mean

    entries = ["lcb:b=1|3", gs.sweep(bound, b=[1, 3])]
    result = gs.compare("branin", entries, seeds=2, budget=10, initial=8)
    one, three, own_one, own_three = (torch.stack(result.samples(*pair)) for pair in result._traces)
    assert [*result.finals.strategy.unique()] == ["lcb:b=1", "lcb:b=3", "bound:b=1", "bound:b=3"]
    assert_close((one, three), (own_one, own_three), atol=1e-3, rtol=0)
    assert not torch.allclose(one, three, atol=0.1)
    with pytest.raises(gs.InputError, match="option of bound"):
        gs.sweep(bound, beta=[1])


def test_an_optimiser_gets_the_shared_design_and_then_runs_as_it_would_by_hand():
    entries = {"own": partial(Shrinking, width=0.1), "ei": "ei"}
    entries["alone"] = gs.strategies.AskTell(Shrinking, initial=False)
    result = gs.compare("branin", entries, seeds=[5], budget=12, initial=8, batch=2)
    own, ei, alone = (result.samples("branin", name)[0] for name in entries)
    assert_close(own[:8], ei[:8])
    assert not torch.allclose(alone[:8], ei[:8])
    optimiser, branin = Shrinking([(-5, 10), (0, 15)], 5, 0.1), gs.problems.get("branin")
    for old, end in (0, 8), (8, 10):
        optimiser.tell(own[old:end].numpy(), branin(own[old:end]).numpy())
        assert_close(own[end : end + 2].numpy(), optimiser.ask(2))


def test_an_optimiser_that_strays_or_cannot_obey_is_refused():
    stray = Shrinking([(-50, -40), (0, 1)], 0)
    with pytest.raises(gs.SimulatorError, match="outside the bounds"):
        gs.compare("branin", stray, seeds=1, budget=9, initial=8)
    with pytest.raises(gs.InputError, match="cheap constraints"):
        gs.compare("gomez3", Shrinking, budget=9, initial=8, cheap=True)


def test_optuna_proposes_what_its_own_loop_would():
    optuna = pytest.importorskip("optuna")
    result = gs.compare("branin", "optuna:sampler=tpe", seeds=[3], budget=14, initial=11)
    x, branin = result.samples("branin", "optuna:sampler=tpe")[0], gs.problems.get("branin")
    study, names = (
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=3)),
        branin.space.names,
    )
    for point in x[:11].tolist():
        study.enqueue_trial(dict(zip(names, point, strict=True)))

    def objective(trial):
        point = [trial.suggest_float(names[0], -5, 10), trial.suggest_float(names[1], 0, 15)]
        return branin(x.new_tensor([point])).item()

    study.optimize(objective, 14)
    assert_close(x, x.new_tensor([[*trial.params.values()] for trial in study.trials]))
