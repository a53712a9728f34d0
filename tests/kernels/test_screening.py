"""The bounds that are worked out in float32 must hold, and be close enough to be of use."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpsample as gs
from gpsample.goals.region import qor
from gpsample_kernels.distances import least, nearest_distance
from gpsample_kernels.screening import most_gap

seeds = st.integers(0, 10**6)
inputs = st.integers(1, 12)


def uniform(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(
    seeds,
    inputs,
    st.sampled_from(["gaussian", "matern52", "matern32", "rational"]),
    st.floats(-2.5, 1),
)
def test_the_mean_lies_within_its_bound(seed, dim, kernel, decades):
    x, new = uniform(seed, 260, dim).split([60, 200])
    y = 1e6 + 1e3 * (3 * x).sin().sum(-1)
    mask = torch.arange(60) % 9 > 0
    model = gs.Kriging(kernel, nugget=1e-8, lengthscale=10**decades).fit(x, y, mask=mask)
    new = torch.cat([new, x + 1e-9])
    mean, error = model.record.exact.rough_mean(new)
    assert ((mean - model.predict_mean(new)).abs() <= error + 1e-9).all()


@given(seeds, inputs, st.floats(-3, 3))
def test_the_gap_is_bounded_closely_from_above(seed, dim, decades):
    x, new = (10**decades * (uniform(seed, 2, 150, dim) + 5)).split([50, 100], 1)
    new = torch.cat([new, x], 1)
    excess = most_gap(new, x) - nearest_distance(new, x)
    assert excess.min() >= 0 and excess.max() < 0.005 * 10**decades


@given(seeds, st.integers(1, 40))
def test_the_least_few_are_those_of_a_sort(seed, count):
    table = uniform(seed, 2, 300, 40)
    torch.testing.assert_close(least(table, count), tuple(f[..., :count] for f in table.sort()))


@pytest.mark.parametrize("seed", range(3))
def test_screening_changes_no_proposal(seed, monkeypatch, device):
    problem = gs.problems.get("hartmann6")
    x = uniform(seed, 150, 6)

    def proposals():
        study = gs.Study(problem.space, "near-min:0.5", "qor", initial=0, seed=seed, device=device)
        study.tell(x, problem(x))
        error = study.model.record.exact.rough_mean(x.to(study.device))[1]
        assert error.median() < 0.01 * study.model.in_cube.largest_std  # so float32 is in use
        return study.ask(10)

    screened = proposals()
    monkeypatch.setattr(qor, "_SHORTLIST", 10**9)  # every candidate is a finalist
    assert torch.equal(screened, proposals())
