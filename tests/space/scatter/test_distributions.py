"""A random input has its distribution's probabilities, even across a gap between two modes."""

import pytest
import torch
from scipy import optimize, special, stats

import gpsample as gs

new_scipy = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs a newer SciPy")


def probability_below(entry, value):
    def excess(score):
        return entry.distribution.at(torch.tensor(score, dtype=torch.float64)).item() - value

    return special.ndtr(optimize.brentq(excess, -7, 7, xtol=1e-14))


def two_modes():
    return stats.Mixture([stats.Normal(), stats.Normal(mu=12, sigma=0.5)], weights=[0.9, 0.1])


@new_scipy
@pytest.mark.parametrize("ends", [(5, 9.5), (3, 4), (9, 10), (-5, -4), (11, 14)])
def test_two_modes_have_the_right_probability_between_them(ends):
    entry, truth = gs.Random(two_modes()), two_modes()
    found = probability_below(entry, ends[1]) - probability_below(entry, ends[0])
    assert found == pytest.approx(truth.cdf(ends[1]) - truth.cdf(ends[0]), rel=0.02)


def test_a_histogram_with_an_empty_bin_has_nothing_in_it():
    entry = gs.Random(stats.rv_histogram(([5, 0, 2], [0, 1, 2, 3]), density=False))
    assert probability_below(entry, 1.99) - probability_below(entry, 1.01) < 1e-9


@new_scipy
def test_a_stored_study_keeps_the_gap(tmp_path):
    gs.Study({"x": gs.Random(two_modes())}, "approximate", path=tmp_path).ask(1)
    entry = gs.Study.load(tmp_path).space.inputs["x"]
    assert probability_below(entry, 9.5) - probability_below(entry, 5) < 4e-7


@pytest.mark.parametrize("name", ["norm", "gumbel_r", "uniform", "expon", "logistic"])
def test_a_smooth_distribution_needs_no_further_knots(name):
    assert gs.Random(name).distribution.knots is None


@new_scipy
def test_a_discrete_distribution_is_refused():
    for discrete in stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3), stats.poisson(3):
        with pytest.raises(gs.InputError, match="continuous distribution"):
            gs.Random(discrete)
