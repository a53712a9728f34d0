"""What is stated of the scatter where the runs are too few, or a design fails in several ways."""

import math
import re

import pytest
import torch
from scipy import stats

import gpsample as gs
from gpsample.study.page.contents import contents

NORMAL = gs.Random(stats.norm())
PAIR = {"a": NORMAL, "b": NORMAL}
RARE = stats.norm.sf(3)


def reliability_study(output, dim, limit, budget, batch, seed=0):
    settings = {"budget": budget, "batch": batch, "seed": seed, "vectorized": True}
    return gs.run(output, [NORMAL] * dim, "reliability", constraints=f"y <= {limit}", **settings)


def bowl(x):
    return x[..., 0] + 0.1 * x[..., 1:].square().sum(-1)


def told_at_random(space, goal, simulator, count, **settings):
    """A study of runs that are spread twice as widely as the standard normal inputs."""
    study = gs.Study(space, goal, **settings)
    shares = stats.qmc.Halton(len(space), seed=0).random(count)
    x = 2 * stats.norm.ppf(shares).clip(-3, 3)
    study.tell(x, [simulator(*point) for point in x.tolist()])
    return study


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_ten_inputs_and_forty_runs_hold_the_truth(seed):
    limit = math.sqrt(stats.ncx2.isf(RARE, 10, 10))
    study = reliability_study(lambda x: (x + 1).norm(dim=-1), 10, limit, 40, 10, seed)
    found = study.reliability()
    assert found.low <= RARE <= found.high < 0.1


@pytest.mark.slow
def test_three_hundred_inputs_hold_the_truth():
    found = reliability_study(lambda x: x.sum(-1), 300, 3 * math.sqrt(300), 60, 20).reliability()
    assert found.low <= RARE <= found.high and found.is_rough


@pytest.mark.slow
def test_curvatures_of_one_sign_do_not_cancel():
    truth = stats.norm.expect(lambda first: stats.chi2.sf(10 * (15.5 - first), 99))
    found = reliability_study(bowl, 100, 15.5, 60, 20).reliability()
    assert found.low <= truth <= found.high


@pytest.mark.slow
def test_a_rough_probability_is_given_as_its_interval():
    study = reliability_study(bowl, 10, 4, 30, 10)
    found = study.reliability()
    lead = study.summary().splitlines()[2]
    assert re.match(r"The probability of failure is (between \S+ and|under) ", lead)
    assert f"{found.high:.2g}. The runs are too few" in lead
    answer = contents(study, brief=True).first[0]
    assert answer.text[0] == lead
    shown = study.summary() + str(answer.tables) + repr(found)
    assert "β" not in shown and f"{found.probability:.3g} (" not in shown


def test_a_probability_that_is_known_is_given_with_its_beta():
    study = told_at_random(PAIR, "reliability", lambda a, b: a + b, 12, constraints="y <= 3")
    found = study.reliability()
    assert found.high < 1.05 * found.low
    assert re.search(r"failure is 0\.01[67]\d* \(.*\), so β = 2\.12\.", study.summary())


def test_an_input_that_never_varied_leaves_the_probability_unknown():
    study = gs.Study(PAIR, "reliability", constraints="y <= 3")
    x = torch.stack([torch.linspace(-4, 4, 9), torch.zeros(9)], -1)
    study.tell(x, x.sum(-1))
    found = study.reliability()
    assert found.low < 1e-11 and found.high == found.by_constraint["y"].high == 1
    assert "failure is unknown" in study.summary() and "No run has varied b" in study.summary()


@pytest.mark.parametrize("count", [12, 20, 40])
def test_any_failure_lies_between_the_likeliest_way_and_the_sum(count):
    def simulator(a, b):
        if a > 1.5:
            return {"f": math.nan, "g": math.nan}
        return {"f": b + math.sin(2 * a), "g": math.exp(-b / 2) + a / 5}

    rules = ["f <= 4", "g <= 5"]
    study = told_at_random(PAIR, "reliability", simulator, count, constraints=rules)
    found = study.reliability()
    assert [*found.by_constraint] == ["f", "g", "crash"]
    for total, *parts in zip(found.estimate, *found.by_constraint.values(), strict=True):
        assert max(parts) <= total <= sum(parts)
    assert found.low <= stats.norm.sf(1.5) + 0.002 <= found.high


@pytest.mark.slow
def test_the_page_leads_with_the_total():
    rules = ["f <= 2", "g <= 2.5"]
    study = told_at_random(
        PAIR, "reliability", lambda a, b: {"f": a, "g": b}, 12, constraints=rules
    )
    total = f"{1 - stats.norm.cdf(2) * stats.norm.cdf(2.5):.2g}"[:-1]
    answer = contents(study, brief=True).first[0]
    assert answer.text[0].startswith(f"The probability of failure is {total}")
    name, chance, _ = answer.tables[0].rows[0]
    assert name == "Any" and chance.startswith(total)
    labels = study._answer.pictures()["brief"](study).get_yticklabels()
    assert [label.get_text() for label in labels] == ["any failure", "f", "g"]


def test_a_lone_crash_among_safe_runs_only_raises_the_high_end():
    study = told_at_random(PAIR, "reliability", lambda a, b: a + b, 30, constraints="y <= 5")
    study.tell([[0.3, -0.2]], [math.nan])
    found = study.reliability()
    assert found.probability == pytest.approx(stats.norm.sf(5 / math.sqrt(2)), rel=0.05)
    assert found.high > 0.005 and "may be accidental" in study.summary()


@pytest.mark.slow
def test_a_rough_yield_is_given_as_its_interval():
    space = [gs.Real(-1, 1, std=1)] + [NORMAL] * 9
    settings = {"constraints": "y <= 3", "budget": 20, "batch": 10, "vectorized": True}
    study = gs.run(bowl, space, "yield", **settings)
    lead = study.summary().splitlines()[2]
    assert re.match(r"The yield is (at least|between \S+ and) \S+% at the nominal", lead)


@pytest.mark.slow
def test_the_moments_of_a_model_of_few_runs_hold_the_truth():
    study = gs.run(bowl, [NORMAL] * 50, "approximate", budget=60, batch=20, vectorized=True)
    found = study.propagation()
    assert found.mean.low <= 4.9 <= found.mean.high
    assert found.std.low <= math.sqrt(1 + 49 * 0.02) <= found.std.high
    assert re.search(r"y has a mean between \S+ and \S+ and a std between", study.summary())


def test_each_drawn_function_jumps():
    def sag(a, b):
        return a / 4 + 10 * (b > 1)

    study = told_at_random(PAIR, "approximate", sag, 60)
    found = study.propagation()
    chance = stats.norm.sf(1)
    assert found.mean.low <= 10 * chance <= found.mean.high
    assert found.std.low <= math.sqrt(1 / 16 + 100 * chance * (1 - chance)) <= found.std.high
    for level, truth in (
        (0.7, stats.norm.ppf(0.7 / (1 - chance)) / 4),
        (0.95, 10 + stats.norm.isf(0.05 / chance) / 4),
    ):
        _, low, high = found.quantile(level)
        assert truth - 0.3 < low <= truth <= high < truth + 0.3
    cube = study._answer.robustness.states.scene.rules.space
    across = torch.stack([torch.zeros(200), torch.linspace(0, 2, 200)], -1).double()
    for values in found.drawn(cube.to_unit(across)[None]), found.draws():
        assert not ((values > 2) & (values < 8)).any()


def test_the_first_runs_in_many_inputs_reach_from_the_typical_scatter_to_the_far_one():
    def radii(**settings):
        study = gs.Study([NORMAL] * 50, "reliability", constraints="y <= 9.5", **settings)
        return torch.as_tensor(study.ask(26)).square().mean(-1).sqrt().sort().values

    mixed = radii(initial=26)
    assert mixed[0] == pytest.approx(1, abs=0.01)
    assert mixed[-1] > 1.7
    assert mixed.diff().max() < 0.06
    assert radii(initial=gs.LatinHypercube(26))[0] > 1.6
