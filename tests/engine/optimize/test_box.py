"""`gs.engine.maximise`: the multistart ascent of any torch function."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import gpsample as gs

maximise = gs.engine.maximise


def valley(x, shift=0.0):
    """Rosenbrock's function, upside down, for tensors and arrays."""
    x = x - shift
    return -(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def test_each_problem_gets_what_scipy_finds_within_its_own_box(rand):
    shifts = rand(4, 1, 3) - 0.5
    low, high = -2 + 0 * shifts[:, 0], 0.6 + rand(4, 3)
    best = maximise(lambda x: valley(x, shifts), low, high)
    assert best.x.device == low.device and best.feasible.all()
    for entry in range(4):
        shift = shifts[entry, 0].cpu().numpy()
        bounds = list(zip(low[entry].tolist(), high[entry].tolist(), strict=True))
        theirs = optimize.minimize(
            lambda x, shift=shift: -valley(x, shift), shift + 0.1, bounds=bounds, tol=1e-14
        )
        assert best.value[entry].item() == pytest.approx(-theirs.fun, abs=1e-7)
        assert best.x[entry].tolist() == pytest.approx(theirs.x, abs=1e-3)


def test_constraints_are_met_as_slsqp_meets_them(rand):
    centres, weights = 1 + rand(5, 1, 3), 1 + rand(3)
    ball, plane = (lambda x: (x**2).sum(-1) - 1), (lambda x: x[..., :2] - 0.55)
    best = maximise(
        lambda x: -(weights * (x - centres) ** 2).sum(-1),
        -2 + 0 * weights,
        2,
        constraints=[ball, plane],
    )
    assert best.feasible.all() and (ball(best.x) <= 0).all() and (plane(best.x) <= 0).all()
    limits = [{"type": "ineq", "fun": lambda x, g=g: -g(x)} for g in (ball, plane)]
    for entry, centre in enumerate(centres[:, 0].cpu().numpy()):
        theirs = optimize.minimize(
            lambda x, centre=centre: (weights.cpu().numpy() * (x - centre) ** 2).sum(),
            np.zeros(3),
            constraints=limits,
            tol=1e-12,
        )
        assert best.value[entry].item() == pytest.approx(-theirs.fun, abs=1e-5)
        assert best.x[entry].tolist() == pytest.approx(theirs.x, abs=1e-3)


def rastrigin(x):
    return -(x**2 - 10 * (2 * math.pi * x).cos() + 10).sum(-1)


def test_it_finds_the_highest_of_many_peaks():
    best = maximise(rastrigin, [-4, -4], [5, 5], starts=32, seed=range(6))
    assert best.x.shape == (6, 2) and best.value.min() > -1e-9


def test_a_problem_depends_on_its_seed_and_not_on_its_neighbours(rand):
    shifts = rand(2, 3, 1, 4)
    box = -5 + 0 * shifts[0, 0, 0], 5
    rough = {"starts": 2, "candidates": 4}  # so that the seed decides which peak is found
    together = maximise(lambda x: rastrigin(x - shifts), *box, seed=7, **rough)
    assert together.x.shape == (2, 3, 4) and len(together.value.round().unique()) > 1
    alone = maximise(lambda x: rastrigin(x - shifts[1, 1]), *box, seed=7 + 4, **rough)
    assert alone.value.shape == ()
    torch.testing.assert_close(alone.x, together.x[1, 1], atol=1e-6, rtol=0)


def test_bounds_are_hit_exactly_and_equal_ones_fix_an_input():
    best = maximise(lambda x: x[..., 0] - x[..., 1] + x[..., 2], [0.1, 0.1, 0.3], [0.7, 0.7, 0.3])
    assert best.x.tolist() == [0.7, 0.1, 0.3]


def test_nan_is_avoided_and_a_problem_with_no_feasible_point_says_so():
    least = torch.tensor([[0.5], [3.0]])
    best = maximise(
        lambda x: (x[..., 0] - 0.4).log() - 2 * x[..., 0],
        [[0], [0]],
        1,
        constraints=lambda x: least - x[..., 0],
    )
    assert best.feasible.tolist() == [True, False]
    assert best.x[:, 0].tolist() == pytest.approx([0.9, 1], abs=1e-5)


def test_it_climbs_whatever_the_callers_mode_and_leaves_parameters_alone():
    centre = torch.nn.Parameter(torch.tensor([0.2, 0.4]))
    with torch.inference_mode():
        best = maximise(lambda x: -(x - centre).square().sum(-1), [0, 0], [1, 1])
    assert best.x.tolist() == pytest.approx([0.2, 0.4], abs=1e-6)
    assert centre.grad is None and not best.value.requires_grad


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"low": 0, "high": 1}, "a bound for each input"),
        ({"low": [0, 0, 0]}, "a bound for each input"),
        ({"low": [0, 2]}, "low at most high"),
        ({"high": [1, math.inf]}, "must be finite"),
        ({"function": "sum"}, "must be functions"),
        ({"function": lambda x: x.detach().sum(-1)}, "torch can differentiate"),
        ({"function": lambda x: x[0] + x[1]}, r"taking input i as x\[\.\.\., i\]"),
        ({"function": lambda x: x.sum(-1, keepdim=True)}, "must map points"),
        ({"constraints": lambda x: x.sum()}, "A constraint must map points"),
        ({"constraints": lambda x: x[..., 0] > 0}, "torch can differentiate"),
        ({"low": [[0, 0]] * 2, "seed": [1, 2, 3]}, "one batch"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_wrong_arguments_are_refused(arguments, words):
    with pytest.raises(gs.InputError, match=words):
        maximise(**{"function": valley, "low": [0, 0], "high": [1, 1]} | arguments)


@pytest.mark.parametrize("edge", [lambda t: -t.sqrt(), lambda t: t * t.log()], ids=["root", "log"])
def test_an_infinite_slope_on_a_face_does_not_stall_the_other_inputs(edge):
    def function(x):
        return edge(x[..., 0] / 2) - (x[..., 1:] - 0.3).square().sum(-1)

    best = gs.engine.maximise(function, [0] * 6, [1] * 6)
    assert best.value > -1e-8 and (best.x[1:] - 0.3).abs().max() < 1e-4


def test_a_constraint_may_set_the_batch_shape():
    most = torch.tensor([[0.5], [1.0], [1.5]])
    best = gs.engine.maximise(
        lambda x: x.sum(-1), [0, 0], [1, 1], constraints=lambda x: x.sum(-1) - most
    )
    assert best.value.tolist() == pytest.approx([0.5, 1, 1.5], abs=1e-5)


def test_a_function_with_no_value_has_no_feasible_point():
    assert not gs.engine.maximise(lambda x: x.sum(-1) * torch.nan, [0, 0], [1, 1]).feasible
