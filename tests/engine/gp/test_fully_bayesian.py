"""Drawn hyperparameters: the sampler against known laws, and the mixture against its members."""

import math
import runpy

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import gpsample as gs
from benchmarks.published.sparse_posterior import ranks_of_truth
from gpsample.engine.search.believer import Believer
from gpsample.study.strategies import as_strategy
from gpsample_kernels import Stream
from gpsample_kernels.hamiltonian import Hamiltonian


def waves(x):
    return (5 * x[..., 0]).sin() + 2 * (x[..., 1] - 0.3) ** 2


@pytest.fixture
def model(host_rand):
    x = host_rand(12, 3)
    return gs.Kriging(samples=6).fit(x, waves(x))


def test_the_chains_draw_a_truncated_normal_of_uneven_scales():
    scales = torch.tensor([0.01, 1, 30, 1], dtype=torch.float64)
    low, high = (scales * torch.tensor(end) for end in ([-9, 0.5, -1, 2], [9, 9, 2, 2]))

    def energy(x):
        return (x / scales).square().sum(-1) / 2, x / scales**2

    sampler = Hamiltonian(energy, low, high)
    stream = Stream.from_seeds(torch.arange(300))
    chains = sampler.start(scales.expand(300, 4, 4), torch.full((300, 1, 4), 0.01).double())
    chains = sampler.warm_up(chains, (15, 20, 15), stream.fork(0))
    draws = sampler.run(chains, 8, stream)[0].position[:, 0] / scales
    for column, ends in enumerate([(-9, 9), (0.5, 9), (-1, 2)]):
        assert stats.kstest(draws[:, column], stats.truncnorm(*ends).cdf).pvalue > 0.001
    assert (draws[:, 3] == 2).all()


def test_a_lengthscales_draws_follow_its_posterior_by_quadrature(host_rand):
    x = host_rand(7, 1)
    y = (6 * x[:, 0]).sin()
    model = gs.Kriging("gaussian", nugget=1e-3, samples=400).fit(x, y)
    span = x.max() - x.min()
    u = torch.linspace(math.log(1e-3), math.log(1e3), 2000, dtype=torch.float64)
    matrix = (-0.5 * ((x - x.T) / (span * u.exp()[:, None, None])) ** 2).exp() + 1e-3 * torch.eye(7)
    inverse = matrix.inverse()
    gram = inverse.sum((1, 2))
    misfit = y @ inverse @ y - (inverse.sum(1) @ y) ** 2 / gram
    log_prior = -((u - (math.sqrt(2) - 3)) ** 2) / 6
    weights = (log_prior - (matrix.logdet() + gram.log() + 6 * misfit.log()) / 2).softmax(0)
    drawn = (model.members.lengthscale[:, 0] / span).log()
    levels = weights.cumsum(0)[torch.searchsorted(u, drawn.contiguous())]
    assert stats.kstest(levels, "uniform").pvalue > 0.001
    precision = model.members.process_std.pow(-2).mean().item()
    assert precision == pytest.approx((weights * 6 / misfit).sum().item(), rel=0.15)


@pytest.mark.slow
def test_simulation_based_calibration_of_the_sparse_prior():
    for ranks in ranks_of_truth(400, seed=0).T:
        assert stats.chisquare((ranks // 2).bincount(minlength=8)).pvalue > 0.001


def test_the_sparse_prior_finds_the_inputs_that_matter(rand):
    x = rand(30, 25)
    model = gs.Kriging(prior="saas").fit(x, waves(x[:, [17, 4]]))
    assert set(model.lengthscale.argsort()[:2].tolist()) == {4, 17}
    assert model.members.batch_shape == (16,) and "samples=16" in repr(model)


def test_predictions_are_those_of_the_mixture_of_plain_models(model, host_rand):
    members, new = model.members, host_rand(5, 3)
    x, y = model.record.samples.x, model.results
    plain = gs.Kriging(
        model.kernel,
        lengthscale=members.lengthscale,
        nugget=members.nugget,
        process_std=members.process_std,
    ).fit(x, y.expand(6, -1))
    for ours, theirs in (model, plain), (model.condition(new[:1], [0.5]), None):
        theirs = theirs or plain.condition(new[:1], [0.5])
        means = theirs.predict_mean(new)
        covariance = theirs.covariance(new).mean(0) + means.T.cov(correction=0)
        assert_close(ours.predict(new).mean, means.mean(0), rtol=0, atol=1e-6)
        assert_close(ours.predict(new).std, covariance.diagonal().sqrt(), rtol=0, atol=1e-5)
        assert_close(ours.covariance(new), covariance, rtol=0, atol=1e-6)
    draws = model.sample(new, 30_000)
    assert_close(draws.T.cov(), model.covariance(new), rtol=0, atol=0.05 * draws.var(0).max())


def test_an_entry_has_the_same_draws_alone_and_in_any_units(host_rand):
    x = host_rand(3, 10, 2)
    settings = gs.Kriging("matern52", samples=4)
    together = settings.fit(x, waves(x)).members.lengthscale[1]
    alone = settings.fit(x[1], 7 + 1e3 * waves(x[1])).members.lengthscale
    assert_close(alone, together, rtol=0.05, atol=0)


def test_it_is_saved_and_exported_whole(model, host_rand, tmp_path):
    new = host_rand(5, 3)
    model.save(tmp_path / "model.npz")
    loaded = gs.KrigingModel.load(tmp_path / "model.npz")
    assert_close(tuple(loaded.predict(new)), tuple(model.predict(new)))
    assert_close(model.to_module(trainable=False)(new), tuple(model.predict(new)))
    model.export(tmp_path / "model.py", std=True)
    exported = runpy.run_path(tmp_path / "model.py")
    for name, values in zip(["predict", "predict_std"], model.predict(new), strict=True):
        assert exported[name](new.numpy())["y"] == pytest.approx(values.numpy(), rel=1e-5)


def by_moments(mean, std, best):
    return (best - mean).relu().sqrt().nan_to_num() + std.square()


def by_posterior(posterior, x):
    return by_moments(*posterior.predict(x), posterior.best)


def by_draws(draws, best):
    return (best - draws[:, 0]).relu().mean(0)


@pytest.mark.parametrize("criterion", ["ei", "qei", by_moments, by_posterior, by_draws])
def test_a_criterion_is_averaged_over_the_members(criterion, host_rand):
    x, new = host_rand(8, 3), host_rand(1, 40, 3)
    study = gs.Study([(0, 1)] * 3, "min", surrogate=gs.Kriging(samples=4), initial=0)
    study.tell(x, waves(x))
    strategy = as_strategy(criterion, study.goal)
    if hasattr(strategy, "draws"):
        strategy = gs.strategies.BatchInfill(strategy.criterion, draws=2**16)
    believer = Believer.of(study._assessment.scene().for_search(True))
    objective = strategy.objective(believer).over_members(believer)
    score = objective.score(believer.at(new))[0]

    mean, std = study.model.members.predict(new[0])
    best = believer.best[0]
    if criterion in (by_moments, by_posterior):
        assert_close(score, by_moments(mean, std, best).mean(0))
    else:
        improvement = gs.criteria.log_ei(mean, std, best).exp().mean(0)
        score = score.exp() if objective.logarithmic else score
        assert_close(score, improvement, rtol=0, atol=0.01 * improvement.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal, strategy",
    [("min", name) for name in (None, "nei", "kg", "jes", "mes", "thompson", "trust-region")]
    + [("near-min:0.3", None), ("approximate", None), ("approximate", "imse")],
)
def test_a_study_runs_resumes_and_reports(goal, strategy, tmp_path):
    settings = {"surrogate": "kriging:samples=4:warp=auto", "batch": 2, "vectorized": True}
    question = waves, [(0, 1)] * 2, goal, strategy
    whole = gs.run(*question, budget=14, initial=8, **settings)
    gs.run(*question, budget=12, initial=8, path=tmp_path, **settings)
    resumed = gs.run(*question, budget=14, initial=8, path=tmp_path, **settings)
    assert_close(resumed.x, whole.x, rtol=0, atol=1e-6)
    assert whole.diagnose().q2 > 0.5 and "Leave-one-out" in gs.report.html(whole)


def test_what_cannot_be_drawn_is_refused(host_rand):
    for settings in {"kernel": "flexible"}, {"window": 20}, {"robust": True}, {"objective": "loo"}:
        with pytest.raises(gs.InputError, match="samples= cannot go with"):
            gs.Kriging(samples=8, **settings)
    x = host_rand(8, 2)
    with pytest.raises(gs.InputError, match="Gradients cannot"):
        gs.Kriging(samples=8).fit(x, waves(x), gradients=x)
    with pytest.raises(gs.InputError, match="no derivative"):
        gs.Kriging(samples=8).fit(x, waves(x).requires_grad_())


def test_constant_outputs_leave_the_sparse_model_unsure(host_rand):
    x, new = host_rand(10, 4), host_rand(5, 4)
    y = torch.full((10,), 3.0)
    plain, sparse = (gs.Kriging("gaussian", prior=prior).fit(x, y) for prior in (True, "saas"))
    assert_close(tuple(sparse.predict(new)), tuple(plain.predict(new)))
