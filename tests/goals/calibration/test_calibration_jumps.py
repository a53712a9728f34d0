"""Calibration of a truss that snaps through, against a grid posterior of the real simulator."""

import numpy as np
import pytest
import torch

import gpsample as gs
from benchmarks.outside.uncertainty.calibrations import limit_load, truss
from gpsample.goals.calibration.branch import Branch

SPACE = {"modulus": (120.0, 300.0), "rise": (0.8, 1.2)}
LOADS = np.linspace(10, 120, 12)
NOISE = 0.02


def deflections(modulus, rise):
    return truss(LOADS, modulus, rise)


def exact_interval(data):
    """The ends [2, 2] of each parameter's 95% interval, on a grid around a rise of 1."""
    grid = np.meshgrid(np.linspace(160, 240, 321), np.linspace(0.96, 1.04, 161))
    points = np.stack(grid, -1).reshape(-1, 2)
    chi2 = np.square((deflections(points[:, :1], points[:, 1:]) - data) / NOISE).sum(-1)
    weights = np.exp((chi2.min() - chi2) / 2)
    drawn = np.random.default_rng(0).choice(points, 20000, p=weights / weights.sum())
    return np.quantile(drawn, [0.025, 0.975], 0)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "batch", "budget"), [(75, 1, 20), (79.8, 1, 20), (70.2, 10, 30)])
def test_the_intervals_of_a_snap_through_are_those_of_the_simulator(limit, batch, budget):
    data = deflections(limit / limit_load(1, 1), 1) + np.random.default_rng(0).normal(0, NOISE, 12)
    study = gs.run(deflections, SPACE, gs.Match(data, NOISE), budget=budget, batch=batch)
    fit, exact = study.calibration(), exact_interval(data)
    assert (abs(np.stack(fit.interval()) - exact) < 0.15 * (exact[1] - exact[0])).all()
    assert 70 < limit_load(*fit.x.tolist()) < 80 and fit.matches
    assert fit.jumps == ["y"] and "There is a jump in y" in study.summary()


def test_a_branch_lies_between_two_borders_and_a_smooth_seed_has_none(device):
    x = np.random.default_rng(0).uniform(size=(60, 2))
    x[0] = 0.5
    trend = np.stack([x[:, 0] + x[:, 1], x[:, 1] ** 2, x[:, 0]], -1) - [1, 0.25, 0.5]
    steps = np.stack([x[:, 0] > 0.65, x[:, 0] > 0.8, x[:, 0] < 0.3], -1)
    residuals = torch.tensor(np.stack([10 * trend + 200 * steps, 10 * trend]), device=device)
    residuals[:, 5] = torch.nan  # a run that failed
    points = torch.tensor(x, device=device).expand(2, -1, -1)
    first = torch.zeros(2, 1, dtype=torch.long, device=device)

    branch = Branch.around(points, residuals, first)
    inside = ~steps.any(-1)
    inside[5] = True
    assert branch.holds.tolist() == [inside.tolist(), [True] * 60] and len(branch.beyond) == 2
    probes = points.new_tensor([[0.2, 0.5], [0.5, 0.5], [0.75, 0.5]]).expand(2, -1, -1)
    assert (branch.score(probes) > 0).tolist() == [[False, True, False], [True] * 3]
    assert Branch.around(points[1:], residuals[1:], first[1:]) is None


def test_a_steep_front_that_travels_is_no_jump():
    places = torch.linspace(0, 1, 60, dtype=torch.float64)
    fronts = [0.5, 0.505, 0.495, 0.501, 0.51, 0.35, 0.65, 0.2, 0.8, 0.05, 0.95, 0.499]
    x = places.new_tensor([[i % 3 / 100, front] for i, front in enumerate(fronts)])[None]
    values = 100 * (1 + x[..., :1]) * ((places - x[..., 1:]) / 0.02).tanh()
    assert Branch.around(x, values - values[:, :1], torch.zeros(1, 1, dtype=torch.long)) is None
