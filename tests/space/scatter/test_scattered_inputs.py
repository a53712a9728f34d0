"""Distributions, tolerances and their correlations, against SciPy; and what is refused."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpsample as gs
from gpsample.space.scatter.joint import Scatter
from gpsample_kernels import Stream, rare

NORMAL = gs.Random(stats.norm())
HISTOGRAM = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False)


@pytest.mark.parametrize(
    "law",
    [
        stats.gumbel_r(100, 12),
        stats.lognorm(1.5),
        stats.triang(0.2, 3, 2),
        stats.t(3),
        stats.weibull_min(0.7),
        stats.truncnorm(-1, 3),
        HISTOGRAM,
    ],
)
def test_any_distribution_has_scipys_quantiles_and_is_stored(law, tmp_path):
    entry, scores = gs.Random(law), torch.linspace(-4, 4, 333, dtype=torch.float64)
    found = law.cdf(entry.actual(scores, scores).numpy())
    assert stats.norm.ppf(found) == pytest.approx(scores.numpy(), abs=0.01)
    x = gs.Study({"a": entry}, "reliability", constraints="y < 1", path=tmp_path).ask(3)
    loaded = gs.Study.load(tmp_path)
    assert loaded.space.inputs["a"] == entry != NORMAL and loaded.pending.equal(x)


@given(
    st.sampled_from(["norm", "lognorm", "gumbel_r", "uniform"]),
    st.floats(1, 99),
    st.floats(0.01, 1),
)
def test_a_distribution_by_name_has_its_mean_and_std(name, mean, std):
    scores = torch.special.ndtri((torch.arange(20000).double() + 0.5) / 20000)
    values = gs.Random(name, mean=mean, std=std).actual(scores, scores)
    assert (values.mean(), values.std()) == pytest.approx((mean, std), rel=0.01)


def test_tolerances_and_correlations():
    space = {
        "load": gs.Random(stats.norm(5, 2), correlation={"gap": -0.6}),
        "kind": gs.Choice(["p", "q"]),
        "gap": gs.Real(1, 3, std="2%"),
        "part": gs.Levels([10, 22], std=0.5),
    }
    scatter, normal = (
        Scatter.of(gs.Space(space)),
        Stream.from_seeds(torch.tensor(0)).normal(10**5, 3),
    )
    x = scatter.actual(torch.tensor([5, 1, 2.5, 22.0]).double(), normal)
    assert x.mean(0) == pytest.approx([5, 1, 2.5, 22], rel=0.01)
    assert x.std(0) == pytest.approx([2, 0, 0.05, 0.5], rel=0.01)
    assert np.corrcoef(x[:, [0, 2, 3]].T)[0] == pytest.approx([1, -0.6, 0], abs=0.01)
    assert scatter.groups == {"load and gap": [0, 1], "part": [2]}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: gs.Random(stats.poisson(3)), "continuous"),
        (lambda: gs.Random(stats.gamma), "with its parameters"),
        (lambda: gs.Random(stats.norm(0, -1)), "check its parameters"),
        (lambda: gs.Random(stats.norm([0, 1])), "not one distribution"),
        (lambda: gs.Random("nrom"), "norm"),
        (lambda: gs.Random("gamma", mean=1, std=1), "needs its parameter a"),
        (lambda: gs.Random("norm", mean=1), "together"),
        (lambda: gs.Random(stats.norm(1, 0.5), bounds=(0, math.inf)), "probability of 0.023"),
        (lambda: gs.Real(0, 1, std="3"), "such as '3%'"),
        (lambda: gs.Real(0, 1, std=0), "positive"),
        (lambda: gs.Real(0, 1, correlation={"a": 0.5}), "needs a std"),
        (lambda: gs.Space({"t": gs.Real(0.1, 1, log=True, std=0.1)}), "At t = 0.1, its scatter"),
        (lambda: gs.Minimize(over="median"), "quantile:0.95"),
        (lambda: gs.Constraint("g", high=1, probability=99), "between 0 and 1"),
    ],
)
def test_what_is_no_distribution_is_refused(make, words):
    with pytest.raises(gs.InputError, match=words):
        make()


def linked(**others):
    return gs.Random(stats.norm(), correlation=others)


@pytest.mark.parametrize(
    ("space", "goal", "constraints", "words"),
    [
        ({"a": (0, 1)}, "reliability", "g < 1", "needs an input that scatters"),
        ({"a": (0, 1)}, "min:over=quantile:0.9", (), "over= needs"),
        ({"a": (0, 1)}, "min", "g < 1 @ 0.99", "probability= needs"),
        ({"a": NORMAL}, "reliability", (), "needs a specification"),
        ({"a": NORMAL, "b": (0, 1)}, "reliability", "g < 1", "'b' has a range"),
        ({"a": NORMAL}, "yield", "g < 1", "no input to choose"),
        ({"a": NORMAL}, "reliability", "g < 1 @ 0.9", "chooses none"),
        ({"a": NORMAL, "b": (0, 1)}, "min", ["g < 1 @ 0.9", "g > 0"], "different probabilities"),
        ({"a": NORMAL, "b": (0, 1)}, "pareto:min=f:min=g", (), "cannot allow"),
        ({"a": NORMAL, "b": (0, 1)}, gs.Match([1, 2], 1), (), "cannot allow"),
        ({"a": NORMAL, "b": (0, 1)}, "min", "a + b = 1", "exact rule"),
        ({"a": linked(c=0.5), "b": NORMAL}, "approximate", (), "Unknown scattering input"),
        ({"a": linked(b=0.5), "b": linked(a=0.4)}, "approximate", (), "different correlations"),
        ({"a": linked(b=0.9, c=0.9), "b": linked(c=-0.9), "c": NORMAL}, "approximate", (), "once"),
    ],
)
def test_a_question_that_does_not_suit_the_scatter_is_refused(space, goal, constraints, words):
    with pytest.raises(gs.InputError, match=words):
        gs.Study(space, goal, constraints=constraints)


def test_no_run_leaves_the_physical_bounds():
    with pytest.warns(gs.GpsampleWarning, match="passes 0 with a probability of 0.16"):
        thin = gs.Space({"t": gs.Real(0.1, 1, std=0.1)})
    assert thin.inputs["t"].low > 0 == gs.Random(stats.norm(5, 1), bounds=(0, math.inf)).low


@pytest.mark.parametrize(("dim", "beta"), [(1, 6), (2, 5), (10, 6), (40, 3.5)])
def test_rare_events_on_opposite_sides_are_both_found(dim, beta, device):
    stream = Stream.from_seeds(torch.arange(2, device=device))

    def excess(u):
        return torch.stack([u.sum(-1), -u.sum(-1)]) / math.sqrt(dim) - beta

    u = (proposal := rare.adapt(excess, dim, 4096, stream)).place(stream.normal(40_000, dim))
    found = (proposal.log_weights(u).exp() * (excess(u) > 0).any(0)).mean(-1)
    assert found.tolist() == pytest.approx([2 * stats.norm.sf(beta)] * 2, rel=0.1)


def test_a_smooth_quantile_has_the_slope_of_the_true_one():
    scores = torch.special.ndtri((torch.arange(4000).double() + 0.5) / 4000)
    std, tail, width = torch.tensor([2, 0.01, 0.02], dtype=torch.float64)
    level = rare.smooth_quantile(
        std.requires_grad_() * scores, 0 * scores - math.log(4000), tail, width
    )
    (slope,) = torch.autograd.grad(level, std)
    assert (level.item() / 2, slope.item()) == pytest.approx([stats.norm.isf(0.01)] * 2, rel=2e-3)
