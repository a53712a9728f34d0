"""Spaces, goals, initial designs and test problems."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import test_functions
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc
from torch.testing import assert_close

import gpsample as gs
from gpsample.study.goals import as_goal
from gpsample_kernels.streams import Stream


def streams(*seeds, device="cpu"):
    return Stream.from_seeds(torch.tensor(seeds, device=device))


@given(st.floats(-20, 20), st.floats(0.01, 10), st.booleans())
def test_the_unit_cube_maps_onto_the_bounds_and_back(power, decades, log):
    low, high = 10**power, 10 ** (power + decades)
    space = gs.Space({"fixed": (2, 2), "a": gs.Real(low, high, log=log)})
    unit = torch.tensor([[0], [0.5], [1]], dtype=torch.float64)
    x = space.from_unit(unit)
    assert x[[0, 2]].tolist() == [[2, low], [2, high]]
    assert x[1, 1].item() == pytest.approx(math.sqrt(low * high) if log else (low + high) / 2)
    assert_close(space.to_unit(x), unit)


def test_points_are_matched_by_name():
    space = gs.Space({"a": (0, 1), "b": (0, 9)})
    for points in (pd.DataFrame({"b": [5], "c": [0], "a": [1]}), {"b": 5, "a": 1}, [1, 5]):
        assert space.read(points).tolist() == [[1, 5]]
    with pytest.raises(gs.InputError, match="lacks the input 'b'"):
        space.read({"a": 1})


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"a": (3, 1)}, r"Input 'a': low \(3\) is above high \(1\)"),
        ([(0, math.inf)], "finite"),
        ({"a": 3}, r"must be \(low, high\)"),
        ({}, "at least one input"),
        ("ab", "dict or a list"),
    ],
)
def test_a_bad_space_is_explained(space, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Space(space)


def test_short_forms_of_goals():
    assert as_goal("band:-1:2.5") == gs.Band(-1, 2.5)
    assert as_goal("near-max:margin=2:output=gain") == gs.NearMaximum(margin=2, output="gain")
    for text, message in [("band:3:1", "below"), ("band:1", "high"), ("bnad:1:2", "'band'")]:
        with pytest.raises(gs.InputError, match=message):
            as_goal(text)


def test_the_threshold_moves_with_the_best_sample_and_allows_for_noise():
    y, noise = torch.tensor([[-4, 3, math.nan], [2, 8, 5]]), torch.tensor([0.5, 0])
    low, high = gs.NearMinimum(0.5).limits(y, noise)
    assert (low.tolist(), high.tolist()) == ([-math.inf] * 2, [-1.5, 3])
    assert gs.NearMaximum(0.25, margin=1).limits(y, noise)[0].tolist() == [0.5, 5]


@given(st.integers(1, 20), st.integers(1, 5), st.integers(0, 1000))
def test_a_hypercube_has_one_point_in_each_slice(n, dim, seed):
    points = gs.LatinHypercube(n).sample(dim, streams(seed))[0]
    assert (points * n).floor().sort(0).values.T.tolist() == [list(range(n))] * dim


@pytest.mark.parametrize(("n", "dim"), [(10, 2), (51, 6)])
def test_a_hypercube_is_better_spread_than_the_best_of_many_random_ones(n, dim, device):
    ours = gs.LatinHypercube(n).sample(dim, streams(0, 1, 2, device=device)).cpu()
    random = qmc.LatinHypercube(dim, seed=0)
    assert min(pdist(x).min() for x in ours) > max(pdist(random.random(n)).min() for _ in range(99))
    assert torch.equal(ours[2], gs.LatinHypercube(n).sample(dim, streams(2))[0])


def test_corners_grid_and_sobol(device):
    stream = streams(0, device=device)
    with_corners = gs.LatinHypercube(5, corners=True).sample(2, stream)[0]
    assert with_corners[5:].tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert gs.Grid(3).sample(1, stream).tolist() == [[[0], [0.5], [1]]]
    cells = (gs.Sobol(64).sample(2, stream)[0] * 8).floor()
    assert len(cells.unique(dim=0)) == 64
    with pytest.raises(gs.InputError, match="over 1,000,000"):
        gs.Grid(3).sample(20, stream)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("branin", test_functions.Branin()),
        ("hartmann3", test_functions.Hartmann(3)),
        ("hartmann6", test_functions.Hartmann(6)),
    ],
)
def test_problems_match_botorchs(name, peer):
    problem = gs.problems.get(name)
    x = problem.space.from_unit(torch.tensor(np.random.default_rng(0).random((50, peer.dim))))
    assert_close(problem(x), peer(x), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(problem(problem.optimizers), problem.optimum, 1e-5)
