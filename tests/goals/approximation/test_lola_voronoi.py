"""Voronoi cells and LOLA, against exact geometry and exhaustive search."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial
from torch.testing import assert_close

import gpsample as gs
from gpsample_kernels import lola
from gpsample_kernels.distances import nearest_few, nearest_index
from gpsample_kernels.voronoi import tessellate


def everyone(x):
    return torch.ones_like(x[..., 0], dtype=torch.bool)


def slow_score(offsets):
    """Equations 4.3 to 4.7 of Crombecq et al. (2011), as they are printed."""
    cohesion = np.linalg.norm(offsets, axis=1).mean()
    if offsets.shape[1] == 1:
        a, b = offsets[:, 0]
        return (1 - abs(a + b) / (abs(a) + abs(b) + abs(a - b))) / cohesion
    apart = spatial.distance.cdist(offsets, offsets) + np.diag([np.inf] * len(offsets))
    return apart.min(1).mean() / (math.sqrt(2) * cohesion) / cohesion


def told(x, y, strategy="lola-voronoi", **settings):
    study = gs.Study([(0, 1)] * x.shape[1], "approximate", strategy, initial=0, **settings)
    study.tell(x, y)
    return study


def test_cell_volumes_match_exact_areas_within_monte_carlo_error(rand):
    sites, points = rand(30, 2), rand(200_000, 2)
    inner = sites.cpu().numpy()
    # Mirror images in the four sides close the cells along them.
    mirrors = [np.where(np.arange(2) == i, 2 * s - inner, inner) for i in (0, 1) for s in (0, 1)]
    exact = spatial.Voronoi(np.vstack([inner, *mirrors]))
    corners = (exact.vertices[exact.regions[region]] for region in exact.point_region[:30])
    areas = np.array([spatial.ConvexHull(polygon).volume for polygon in corners])
    cells = tessellate(points, sites, earlier=tessellate(points, sites[:20]))
    errors = cells.volumes().cpu().numpy() - areas
    assert np.abs(errors / np.sqrt(areas * (1 - areas) / len(points))).max() < 4


@given(st.integers(1, 150), st.integers(1, 5))
def test_nearest_samples_match_a_kd_tree(n, dim):
    random = np.random.default_rng(n)
    points, samples, mask = random.random((700, dim)), random.random((n, dim)), random.random(n)
    kept = np.flatnonzero(mask <= np.median(mask))
    found = nearest_index(*map(torch.tensor, (points, samples, mask <= np.median(mask))))
    assert found.tolist() == kept[spatial.KDTree(samples[kept]).query(points)[1]].tolist()
    distances = spatial.KDTree(points).query(points, 4)[0][:, 1:]
    assert_close(nearest_few(torch.tensor(points), 3)[0], torch.tensor(distances))


def test_the_tree_and_brute_force_agree(rand):
    points, samples = rand(9000, 3), rand(2, 500, 3)
    assert torch.equal(
        nearest_index(points, samples), nearest_index(points, samples, everyone(samples))
    )


@pytest.mark.parametrize(("dim", "n"), [(1, 12), (2, 13), (3, 11)])
def test_neighbourhoods_come_close_to_exhaustive_search(dim, n, rand):
    x = rand(1, n, dim)
    members, ratios, plain = lola.neighbourhoods(x, everyone(x), None).members[0], [], []
    for own, chosen in enumerate(members):
        offsets = x[0] - x[0, own]
        others = offsets[offsets.norm(dim=-1).argsort()[1:]].cpu().numpy()
        best = max(map(slow_score, map(np.array, itertools.combinations(others, 2 * dim))))
        assert lola.score(offsets[chosen]).item() == pytest.approx(
            slow_score(offsets[chosen].cpu().numpy())
        )
        ratios.append(lola.score(offsets[chosen]).item() / best)
        plain.append(slow_score(others[: 2 * dim]) / best)
    assert np.mean(ratios) > max(0.98, np.mean(plain))
    assert min(ratios) > 0.85


@pytest.mark.parametrize("dim", [2, 4])
def test_no_single_swap_improves_a_neighbourhood(dim, rand):
    x = rand(1, 4 * dim + 12, dim)  # so few that every sample is a candidate
    for own, chosen in enumerate(lola.neighbourhoods(x, everyone(x), None).members[0].tolist()):
        offsets, others = x[0] - x[0, own], {*range(x.shape[1])} - {own, *chosen}
        swaps = [[*({*chosen} - {old}), new] for old in chosen for new in others]
        scores = lola.score(offsets[torch.tensor(swaps, device=x.device)])
        assert scores.max() < 1.0001 * lola.score(offsets[chosen])


def test_a_neighbourhood_reaches_past_a_cluster_to_the_empty_side():
    arms = [[0.5, 0.5], [0.6, 0.5], [0.4, 0.5], [0.5, 0.6], [0.5, 0.38]]
    x = torch.tensor([[*arms, [0.605, 0.51], [0.605, 0.49]]], dtype=torch.float64)
    assert sorted(lola.neighbourhoods(x, everyone(x), None).members[0, 0].tolist()) == [1, 2, 3, 4]


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_an_update_equals_a_fresh_start(dim, rand):
    x, usable = rand(2, 120, dim), rand(2, 120) > 0.1
    earlier = lola.neighbourhoods(x[:, :115], usable[:, :115], None)
    fresh = lola.neighbourhoods(x, usable, None)
    assert torch.equal(lola.neighbourhoods(x, usable, earlier).members, fresh.members)
    assert usable.gather(1, fresh.members.flatten(1)).all()


@given(st.integers(1, 6), st.integers(2, 40))
def test_a_linear_function_has_no_nonlinearity_however_few_the_samples(dim, n):
    random = np.random.default_rng(dim * n)
    x, slopes = torch.tensor(random.random((1, n, dim))), torch.tensor(random.random((dim, 2)))
    members = lola.neighbourhoods(x, everyone(x), None).members
    found, misfit = lola.residuals(x, x @ slopes + 5, members)
    assert misfit.abs().max() < 1e-8
    if n > 2 * dim:
        assert_close(found, slopes.expand_as(found), rtol=0, atol=1e-6)


def test_gradients_and_misfits_match_numpy(rand):
    x = rand(1, 40, 3)
    y, members = (5 * x).sin().sum(-1, True), lola.neighbourhoods(x, everyone(x), None).members
    slopes, misfit = lola.residuals(x, y, members)
    for own, chosen in enumerate(members[0]):
        offsets, rises = ((field[0, chosen] - field[0, own]).cpu().numpy() for field in (x, y))
        expected = np.linalg.lstsq(offsets, rises, rcond=None)[0]
        np.testing.assert_allclose(slopes[0, own].cpu(), expected, atol=1e-7)
        np.testing.assert_allclose(misfit[0, own].cpu(), rises - offsets @ expected, atol=1e-7)


def test_a_plane_is_sampled_as_by_voronoi_alone_with_one_point_a_cell(rand):
    x = rand(40, 2).cpu()
    new = told(x, x.sum(-1)).ask(12)
    assert torch.equal(new, told(x, x.sum(-1), "voronoi").ask(12))
    assert len(torch.cdist(new, x).argmin(-1).unique()) == 12


@pytest.mark.parametrize("dim", [1, 2, 20])
def test_more_points_than_cells(dim, rand):
    x = rand(3, dim).cpu()
    study = gs.Study([(0, 1)] * dim, "approximate", "lola-voronoi", initial=x)
    study.tell(study.ask(3), x.square().sum(-1))
    assert torch.pdist(torch.cat([x, study.ask(9)])).min() > 0.01


def bump(x, centre):
    return (-300 * (x - centre).square().sum(-1)).exp()


@pytest.mark.parametrize(
    "pack", [lambda a, b: {"a": a, "b": 1e6 * b}, lambda a, b: torch.complex(a, b)]
)
def test_each_output_draws_samples_and_no_model_is_fitted(pack, monkeypatch):
    monkeypatch.setattr(gs.Kriging, "fit", None)
    study = gs.run(
        lambda x: pack(bump(x, 0.25), bump(x, 0.75)),
        *([(0, 1)] * 2, "approximate", "lola-voronoi"),
        budget=125,
        batch=5,
        initial="grid:5",
        vectorized=True,
    )
    for centre in 0.25, 0.75:  # uniform sampling would put 7 in each disk
        assert ((study.x[25:] - centre).norm(dim=-1) < 0.15).sum() > 18


@pytest.mark.parametrize("strategy", ["lola-voronoi", "model-error"])
def test_constraints_and_failures_keep_samples_out(strategy):
    def simulator(x):
        return {"y": math.nan if x[0] > 0.8 else math.sin(9 * x[0]), "g": x[1]}

    limits = [gs.Constraint("g", high=0.5), gs.Constraint(lambda x: x[..., 0], low=0.2)]
    with pytest.warns(gs.GpsampleWarning, match="runs failed"):
        study = gs.run(
            simulator, [(0, 1)] * 2, "approximate", strategy, constraints=limits, budget=60, batch=5
        )
    assert study.x[:, 0].min() >= 0.2
    assert study.x[20:, 1].max() < 0.51
    assert study.y[30:].isnan().sum() <= 10
