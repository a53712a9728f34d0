"""`gs.engine.propose`: one step from a fitted model, with no study."""

import subprocess
import sys

import pytest
import torch

import gpsample as gs
from gpsample.engine.loop.progress import Progress
from gpsample.engine.strategies.catalogue import BASELINES, CRITERIA
from gpsample.study.sampler import StudySampler
from gpsample.study.strategies import STRATEGIES

propose = gs.engine.propose


def wavy(x):
    return (x - 0.3).square().sum(-1) + 0.2 * (9 * x[..., 0]).sin()


def fitted(x, y=None, settings=None, **options):
    y = wavy(x) if y is None else y
    return (settings or gs.Kriging()).fit(x, y, warn=False, **options)


def grid(device, size=201):
    axis = torch.linspace(0, 1, size, dtype=torch.float64, device=device)
    return torch.cartesian_prod(axis, axis)


def assert_new_points(new, x, count):
    assert new.shape == (*x.shape[:-2], count, x.shape[-1])
    assert new.device == x.device and new.dtype == torch.float64 and not new.requires_grad
    assert ((new >= 0) & (new <= 1)).all()
    assert torch.cdist(new, x).min() > 1e-7
    gaps = torch.cdist(new, new) + torch.eye(count, device=x.device)
    assert gaps.min() > 1e-7


@pytest.mark.parametrize("maximize", [False, True])
def test_ei_is_as_high_as_anywhere_on_a_dense_grid(maximize, rand, device):
    x = rand(3, 12, 2)
    model = fitted(x)
    sign = -1 if maximize else 1
    best = (sign * model.predict_mean(x)).amin(-1, keepdim=True)

    def log_ei(points):
        mean, std = model.predict(points)
        return gs.criteria.log_ei(sign * mean, std, best).amax(-1)

    assert (log_ei(propose(model, "ei", maximize=maximize)) > log_ei(grid(device)) - 0.02).all()


@pytest.mark.parametrize("name", ["ei", "lcb:3", "qei", "thompson", "gibbon", "basins"])
def test_it_proposes_what_a_study_would_from_the_same_model(name, rand, device):
    x, pending = rand(2, 14, 3), rand(2, 1, 3)
    seeds = torch.tensor([5, 2], device=device)
    sampler = StudySampler.of(gs.Space([(0, 1)] * 3), gs.Minimize(), name, [], seeds)
    sampler.progress = Progress(steps=14 + 1, iterations=4)  # which name its random numbers
    observed = sampler.rules.observe(x, {"y": wavy(x)})
    model = sampler.fit(observed).model[0]
    criterion = gs.strategies.Basins() if name == "basins" else name
    ours = propose(model, criterion, count=2, seed=seeds, pending=pending, step=4)
    torch.testing.assert_close(ours, sampler.propose(observed, pending, 2), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", [*CRITERIA, *BASELINES])
def test_every_name_gives_new_points(name, rand):
    x = rand(2, 8, 2)
    assert_new_points(propose(fitted(x), name, count=2), x, 2)


@pytest.mark.parametrize("name", [name for name in STRATEGIES if name not in CRITERIA | BASELINES])
def test_every_other_strategy_works_as_an_object_or_is_refused_in_words(name, rand):
    x = rand(2, 12, 2)
    mask = torch.arange(12, device=x.device) < x.new_tensor([[12], [9]])
    try:
        new = propose(fitted(x, mask=mask), STRATEGIES[name](), count=2)
    except gs.InputError as error:
        assert "gs.Study" in str(error) and name not in ("basins", "cool", "trust-region")
    else:
        assert_new_points(new, x[:, :9], 2)


def test_each_kind_of_function_is_a_criterion(rand):
    seen = []

    def of_moments(mean, std, step):
        seen.append(step)
        return std - mean

    def of_draws(draws, best):
        return torch.sigmoid(best - draws.amin(1)).mean(0)

    def of_posterior(posterior, x):
        return -(posterior.inputs(x)["x2"] - 0.25).square()

    x = rand(2, 8, 2)
    model = fitted(x)
    assert_new_points(propose(model, of_moments, count=2, step=7), x, 2)
    assert {7, 8} <= {*seen}
    assert_new_points(propose(model, of_draws, count=2), x, 2)
    assert propose(model, of_posterior)[:, 0, 1].tolist() == pytest.approx([0.25] * 2, abs=1e-3)


@pytest.mark.parametrize("name", ["ei", "thompson", "random"])
def test_an_entry_depends_on_its_seed_and_not_on_its_neighbours_or_the_batch_shape(name, rand):
    model = fitted(rand(2, 3, 10, 2))
    together = propose(model, name, count=2, seed=10)
    assert together.shape == (2, 3, 2, 2)
    assert torch.equal(together, propose(model, name, 2, seed=[[10, 11, 12], [13, 14, 15]]))
    same = {"atol": 1e-5, "rtol": 0}
    torch.testing.assert_close(propose(model[1], name, 2, seed=13), together[1], **same)
    torch.testing.assert_close(propose(model[0, 2], name, 2, seed=12), together[0, 2], **same)
    assert not torch.equal(together, propose(model, name, count=2, seed=11))


def test_random_numbers_are_new_once_there_are_more_samples(rand):
    x = rand(8, 2)
    model = fitted(x)
    first = propose(model, "random")
    assert not torch.equal(first, propose(model.condition(first, wavy(first)), "random"))


def test_a_masked_sample_is_as_if_it_had_never_been_run(rand):
    x = rand(12, 2)
    settings = gs.Kriging("matern52", nugget=1e-8, lengthscale=0.4)
    expected = propose(fitted(x, settings=settings), "ei:starts=32")
    # One lies at the peak with the best result by far, and the other is no point at all.
    padded = torch.cat([expected, x, torch.full_like(expected, torch.nan)])
    y = torch.cat([x.new_tensor([-99]), wavy(x), x.new_tensor([0])])
    mask = (y != -99) & (y != 0)
    masked = propose(fitted(padded, y, settings, mask=mask), "ei:starts=32")
    torch.testing.assert_close(masked, expected, atol=5e-3, rtol=0)


def test_a_pending_point_is_kept_away_from(rand):
    model = fitted(rand(3, 10, 2))
    first = propose(model)
    assert (propose(model, pending=first) - first).norm(dim=-1).min() > 0.01
    assert propose(model, pending=[0.5, 0.5]).shape == propose(model, pending=[]).shape


def test_a_strategy_gets_its_memory_back(rand):
    model, memory = fitted(rand(8, 2)), {}
    halves = [propose(model, "sobol", count=2, memory=memory) for _ in range(2)]
    assert torch.equal(torch.cat(halves), propose(model, "sobol", count=4, memory={}))


def test_under_a_warp_the_search_is_on_the_warped_outputs(rand, device):
    x = rand(2, 25, 2)
    model = fitted(x, (12 * wavy(x)).exp(), gs.Kriging(warp="auto"))
    assert model.warp is not None
    lowest = model.predict_median(propose(model, "mean"))[:, 0]
    assert (lowest <= 1.001 * model.predict_median(grid(device)).amin(-1)).all()


def test_the_samples_of_both_branches_of_a_jump_are_known(rand):
    x = rand(2, 50, 2)
    y = wavy(x) + 3 * (x[..., 1] > 0.4 + 0.3 * x[..., 0]) * x.new_tensor([[1], [0]])
    model = fitted(x, y, gs.Kriging("flexible"))
    assert model.jump is not None

    class Looking(gs.engine.Strategy):
        def propose(self, scene, count):
            torch.testing.assert_close(scene.observed.x, x)
            torch.testing.assert_close(scene.y, y)
            return scene.candidates(count)

    propose(model, Looking())
    assert_new_points(propose(model, gs.strategies.Basins(), count=2), x, 2)


@pytest.mark.parametrize("kind", ["repeats", "noise", "gradients", "levels", "window", "tracked"])
def test_other_kinds_of_fit(kind, rand):
    x = rand(2, 2, 16, 2)
    settings, options = None, {}
    if kind == "repeats":
        x[..., 8:12, :] = x[..., :4, :]
    elif kind == "noise":
        options["noise"] = 0.01
    elif kind == "gradients":
        options["gradients"] = torch.autograd.functional.vjp(lambda x: wavy(x).sum(), x)[1]
    elif kind == "levels":
        options["levels"] = torch.arange(16, device=x.device) % 2
    elif kind == "window":
        settings = gs.Kriging(window=10)
    y = wavy(x).requires_grad_(kind == "tracked")
    new = propose(fitted(x, y, settings, **options), "ei", count=2, pending=rand(1, 2))
    assert_new_points(new, x[..., 1::2, :], 2)


def test_a_loop_finds_the_minimum_for_every_seed(device):
    x = gs.engine.latin_hypercube(8, dim=2, seed=range(3), device=device)
    assert torch.equal(x[1], gs.engine.latin_hypercube(8, dim=2, seed=1, device=device))
    for _ in range(5):
        x = torch.cat([x, propose(fitted(x), "ei", count=2)], -2)
    assert (wavy(x).amin(-1) < wavy(grid(device)).min() + 1e-3).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"criterion": "basins"}, r"gs.strategies.Basins\(\)"),
        ({"criterion": "ei:power=2"}, "Unknown ei option"),
        ({"criterion": "kg:paths=0"}, "paths must be"),
        ({"criterion": 3}, "criterion must be"),
        ({"criterion": gs.strategies.Cover()}, "serves another goal"),
        ({"criterion": gs.strategies.Narrow()}, "needs a study"),
        ({"criterion": lambda mean: mean.min() - mean}, "mixes the entries"),
        ({"count": 0}, "count must be"),
        ({"seed": [1, 2, 3]}, r"one for each batch entry as \[2\]"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": "a"}, "seed must be a whole number"),
        ({"pending": [[0.5, 0.5, 0.5]]}, r"shape \[2, p, 2\]"),
        ({"pending": [[[0.5, 0.5]]] * 3}, r"shape \[2, p, 2\]"),
        ({"pending": [[0.5, 1.5]]}, "pending points must lie in the unit cube"),
        ({"pending": [[0.5, torch.nan]]}, "pending must be finite"),
        ({"maximize": "yes"}, "true or false"),
        ({"memory": []}, "memory must be a dict"),
    ],
)
def test_wrong_arguments_are_refused(arguments, words, rand):
    with pytest.raises(gs.InputError, match=words):
        propose(fitted(rand(2, 6, 2)), **arguments)


def test_other_models_are_refused(host_rand):
    x = host_rand(8, 2)
    with pytest.raises(gs.InputError, match="samples must lie in the unit cube"):
        propose(fitted(10 * x))
    with pytest.raises(gs.InputError, match=r"what gs\.Kriging\(\)\.fit returns"):
        propose(gs.Kriging())
    study = gs.Study([(0, 1)] * 2, "min", "ei")
    study.tell(x, wavy(x))
    with pytest.raises(gs.InputError, match=r"call study\.ask"):
        propose(study.model)


@pytest.mark.slow
def test_a_fit_and_a_proposal_load_only_the_engine():
    program = """
import sys
import gpsample as gs
assert "torch" not in sys.modules
x = gs.engine.latin_hypercube(10, 2, seed=[0, 1])
model = gs.Kriging("flexible", warp="auto").fit(x, (x - 0.3).square().sum(-1))
gs.engine.propose(model, "ei", count=2)
gs.engine.maximise(model.predict_mean, [0, 0], [1, 1])
[getattr(gs.engine, name) for name in gs.engine.__all__]
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    ours = {name.split(".")[1] for name in loaded if name.startswith("gpsample.")}
    assert ours == {"core", "engine"}
    assert {"pandas", "matplotlib", "botorch"}.isdisjoint(loaded)


def test_sobol_moves_on_without_a_memory(rand):
    x = rand(2, 6, 2)
    for _ in range(3):
        new = propose(fitted(x), "sobol", count=2)
        assert_new_points(new, x, 2)
        x = torch.cat([x, new], -2)


def test_what_would_go_wrong_in_silence_is_refused(rand):
    class Fixed(gs.strategies.Strategy):
        def __init__(self, points):
            self.points = points

        def propose(self, scene, count):
            return self.points

    class Bare(gs.strategies.Greedy):
        def objective(self, believer):
            return lambda points: points.std

    model = fitted(rand(3, 8, 2))
    for criterion, words in [
        (lambda mean, std: (2 * std - mean).detach(), "no gradient"),
        (Fixed(2 + rand(3, 1, 2)), "unit cube"),
        (Fixed(torch.nan * rand(3, 1, 2)), "unit cube"),
        (Fixed(rand(3, 2)), "shape"),
        (Bare(), "must return Objective"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            propose(model, criterion)
    memory = {}
    propose(model, "sobol", memory=memory)
    with pytest.raises(gs.InputError, match="memory is of 3"):
        propose(model[:2], "sobol", memory=memory)
