"""Embedded, rotated and shifted problems, the real ones, and the protocol for batches of 100."""

import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import gpsample as gs
from gpsample.bench.problems import real_world

WITH_OPTIMIZERS = [
    name for name in gs.problems.names() if name not in ("dtlz2", "branin-currin", "vehicle-safety")
]


def uniform(problem, count):
    shape = (count, len(problem.space.axes))
    unit = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return problem.space.from_unit(unit)


@pytest.mark.parametrize("name", WITH_OPTIMIZERS)
@pytest.mark.parametrize("how", ["shift=true", "rotate=true", "embed=30:rotate=true:shift=true"])
def test_every_problem_keeps_its_optimum(name, how):
    plain = gs.problems.get(name, **({"seed": 1} if name == "gp-prior" else {}))
    problem = gs.problems.get(f"{name}:{how}:seed=1")
    assert problem.optimum == plain.optimum
    at_optimizer = torch.tensor(problem.optimizers[:1], dtype=torch.float64)
    assert problem.space.contains(at_optimizer).all()
    assert_close(
        problem.exactly(at_optimizer), plain.exactly(at_optimizer.new_tensor(plain.optimizers[:1]))
    )
    outputs = problem.exactly(uniform(problem, 2000))
    feasible = torch.stack([outputs["y"].isfinite(), *(outputs[g] <= 0 for g in problem.limits)])
    assert (outputs["y"][feasible.all(0)] >= problem.optimum - 1e-4).all()


@given(st.integers(0, 10**6), st.integers(4, 60), st.booleans(), st.booleans())
def test_only_as_many_directions_matter_as_the_problem_has(seed, dim, rotate, shift):
    problem = gs.problems.get("levy:dim=4", embed=dim, rotate=rotate, shift=shift, seed=seed)
    x = uniform(problem, 30).requires_grad_()
    (slopes,) = torch.autograd.grad(problem.function(x).sum(), x)
    assert torch.linalg.matrix_rank(slopes) == 4
    assert (slopes != 0).any(0).sum() == (dim if rotate else 4)
    assert problem(problem.optimizers).item() == pytest.approx(0, abs=1e-12)


def test_each_seed_has_its_own_placement_unless_one_is_fixed():
    problem = gs.problems.get("ackley:dim=3:embed=9:shift=true")
    assert len({problem.instance(seed).optimizers for seed in range(4)}) == 4
    fixed = pickle.loads(pickle.dumps(gs.problems.get("ackley:dim=3:embed=9:shift=true:seed=2")))
    assert fixed.instance is None and fixed.optimizers == problem.instance(2).optimizers
    result = gs.compare({"p": problem}, "sobol", seeds=3, budget=6, initial=6)
    x = torch.as_tensor(result.samples("p", "sobol")[2])
    assert result.finals.best[2] == pytest.approx(fixed(x).min().item())


def test_a_front_is_kept_whole():
    problem = gs.problems.get("branin-currin:rotate=true:shift=true")
    shares = problem.active(uniform(problem, 20_000))
    corners = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=torch.float64)
    assert torch.cdist(corners, shares).amin(-1).max() < 0.03


def test_your_own_problem_keeps_its_choices_and_its_log_scale():
    space = {"kind": gs.Choice([2, 5]), "rate": gs.Real(1e-4, 1, log=True), "a": (3, 4)}

    def function(x):
        return x[..., 0] + (x[..., 1].log10() + 3) ** 2 + (x[..., 2] - 3.2) ** 2

    plain = gs.problems.Problem("mine", function, space, optimum=2, optimizers=((2, 1e-3, 3.2),))
    problem = gs.problems.get(plain, embed=8, rotate=True, shift=True)
    assert problem.space.dim == 8 and problem.space.names[-1] == "kind"
    assert problem(problem.optimizers).item() == pytest.approx(2)
    assert gs.compare(problem, "sobol", seeds=2, budget=8).finals.regret.min() > 0


def test_what_cannot_be_placed_is_refused():
    for text, words in [
        ("hartmann3:embed=2", "at least the 3 inputs"),
        ("branin:seed=3", "needs embed, rotate or shift"),
        ("branin:rotate=2", "true or false"),
    ]:
        with pytest.raises(gs.InputError, match=words):
            gs.problems.get(text)


@pytest.mark.slow
def test_the_protocols_problems_are_botorchs():
    from botorch import test_functions as theirs

    problems = gs.problems.suite("hundreds", centred=True)
    assert len(problems) == 33
    kinds = ["Ackley", "Levy", "Powell", "Rastrigin", "Rosenbrock"]
    pairs = {f"{kind.lower()} (10D)": getattr(theirs, kind)(dim=10) for kind in kinds}
    pairs["styblinski-tang (10D)"] = theirs.StyblinskiTang(dim=10)
    pairs["cosine8 (8D)"] = theirs.Cosine8()
    for label, function in pairs.items():
        ours, reference = problems[label], gs.problems.get(function)
        assert ours.space == reference.space
        assert ours.optimum == pytest.approx(reference.optimum)
        assert_close(ours(uniform(ours, 9)), reference(uniform(ours, 9)))


def test_the_protocol_starts_far_away_and_gives_the_share_closed():
    problem = gs.problems.suite("hundreds:functions=levy:dim=2")["levy (2D)"]
    result = gs.compare(
        problem, "sobol", seeds=2, initial="away:20", batch=20, budget=60, metric="closed"
    )
    x = torch.as_tensor(result.samples("levy (2D)", "sobol")[1])
    assert (x[:20] - 1).norm(dim=-1).min() >= 0.5 * 20
    y = problem(x)
    assert result.finals.closed[1] == pytest.approx(1 - y.min().item() / y[:20].min().item())


@pytest.mark.slow
def test_the_rover_is_bocodes_on_the_stated_bounds():
    filters = list(warnings.filters)
    bocode = real_world._package()
    assert warnings.filters == filters
    rover = gs.problems.get("real-world:functions=rover-60")
    x = uniform(rover, 3)
    assert rover.space == gs.Space([(-0.1, 1.1)] * 60)
    assert_close(rover(x), -bocode.get_problem("Rover")(60).evaluate((x + 0.1) / 1.2)[0][:, 0])


@pytest.mark.slow
def test_a_problem_without_its_data_says_why(monkeypatch, tmp_path):
    monkeypatch.setenv("BOCODE_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("BOCODE_DATA_BASE_URL", f"{tmp_path.as_uri()}/absent/")
    sources = {name: real_world._SOURCES[name] for name in ("antenna-200", "svm-388")}
    monkeypatch.setattr(real_world, "_SOURCES", sources)
    with pytest.warns(gs.GpsampleWarning, match="svm-388 cannot be loaded: .*download.*left out"):
        assert list(gs.problems.suite("real-world")) == ["antenna-200"]
    with pytest.raises(gs.InputError, match="svm-388 cannot be loaded"):
        gs.problems.get("real-world:functions=svm-388")
