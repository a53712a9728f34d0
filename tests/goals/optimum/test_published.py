"""The published baselines, each against an outside form of its model or its rules."""

import math

import pytest
import torch
from torch.testing import assert_close

import gpsample as gs
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.gp.textbook import Hyperparameter, TextbookProcess
from gpsample.engine.models.surrogate import Hints
from gpsample.goals.optimum.published import baxus, beebo, linear, vanilla
from gpsample_kernels import Stream

LOCKSTEP = ["turbo", "baxus", "vanilla", "saasbo", "linear", "beebo"]


def waves(x):
    return (5 * x[..., 0]).sin() + 2 * (x[..., 1] - 0.3) ** 2


def fitted(surrogate, x, y):
    return surrogate.learn(Dataset(x[None], y[None, None]), Hints())


def side_of(study):
    return study._ledger.sampler.progress.memory["side"].item()


@pytest.mark.slow
def test_vanillas_model_is_botorchs(host_rand):
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    x, new = host_rand(40, 5), host_rand(30, 5)
    y = waves(x) + 0.1 * host_rand(40)
    y = (y - y.mean()) / y.std(correction=0)
    theirs = SingleTaskGP(x, y[:, None], outcome_transform=None)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    process = TextbookProcess(
        "gaussian", vanilla.lengthscale_prior(5), Hyperparameter.fixed(1), vanilla.NOISE
    )
    ours = fitted(process, x, y)[0, 0]
    assert_close(1 / ours.lengthscale, 1 / theirs.covar_module.lengthscale[0], rtol=0.03, atol=0.01)
    posterior = theirs.posterior(new)
    mean, std = ours.predict(new)
    assert_close(mean, posterior.mean[:, 0], rtol=0, atol=0.01)
    assert_close(std, posterior.variance[:, 0].sqrt(), rtol=0.05, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.05, 0.5, 5])
def test_beebos_value_is_that_of_its_authors_package(temperature, host_rand):
    package = pytest.importorskip("beebo")
    from botorch.models import SingleTaskGP
    from gpytorch.kernels import MaternKernel, ScaleKernel

    x, batches = host_rand(25, 3), host_rand(4, 6, 3)
    y = waves(x) + 0.3 * host_rand(25)
    model = fitted(beebo.PROCESS, x, y)[0]
    kernel = ScaleKernel(MaternKernel(2.5, ard_num_dims=3)).double()
    theirs = SingleTaskGP(x, y[:, None], covar_module=kernel, outcome_transform=None)
    kernel.base_kernel.lengthscale = model.lengthscale
    kernel.outputscale = model.prior_std.square()[0]
    theirs.likelihood.noise = model.noise_std.square()
    theirs.mean_module.constant = model.predict_mean([[1e3] * 3])[0, 0]
    criterion = package.BatchedEnergyEntropyBO(
        theirs.eval(), temperature, kernel_amplitude=kernel.outputscale.item(), maximize=False
    )
    ours = beebo.free_energy(model, 1, temperature, batches[None])[0]
    assert_close(ours, criterion(batches), rtol=1e-6, atol=0)


def test_beebo_spreads_a_batch_until_the_last():
    study = gs.run(
        waves, [(0, 1)] * 2, "min", "beebo", budget=24, initial=12, batch=6, vectorized=True
    )
    assert torch.pdist(study.x[12:18]).median() > 10 * torch.pdist(study.x[18:]).median()


@pytest.mark.parametrize("samples", [5, 30])  # fewer than the features, and more
def test_the_linear_model_is_the_process_of_its_kernel(samples, host_rand):
    x, new = host_rand(samples, 6), host_rand(7, 6)
    y = waves(x)
    model = fitted(linear.SphericalLinear(), x, y)
    lengths, share, mean, noise = (field[0, 0] for field in model.sphere)

    def kernel(a, b):
        def on_sphere(points):
            z = (points - 0.5) / lengths
            norm = z.square().sum(-1, keepdim=True)
            return torch.cat([2 * z, norm - 1], -1) / (1 + norm)

        return share + (1 - share) * on_sphere(a) @ on_sphere(b).T

    scale = y.std(correction=0)
    residuals = (y - y.mean()) / scale - mean
    covariance = kernel(x, x) + noise * torch.eye(samples)
    gain = kernel(new, x) @ covariance.inverse()
    assert_close(model.moments(new).mean[0, 0], y.mean() + scale * (mean + gain @ residuals))
    assert_close(model.covariance(new)[0, 0], scale**2 * (kernel(new, new) - gain @ kernel(x, new)))
    loss = (residuals @ covariance.inverse() @ residuals + covariance.logdet()) / 2
    assert_close(model.sphere.loss(x, residuals + mean)[0, 0], loss)
    left_out = residuals - covariance.inverse() @ residuals / covariance.inverse().diagonal()
    assert_close(model.loo().mean[0, 0], y.mean() + scale * (mean + left_out))


def test_turbos_side_follows_the_papers_rules_and_restarts(host_rand):
    study = gs.Study([(0, 1)] * 6, "min", "turbo", initial=8)
    study.tell(study.ask(8), 10 + host_rand(8))
    best, sides = 10.0, []
    for improves in [True] * 6 + [False] * 16:
        x = study.ask(4)
        sides.append(side_of(study))
        best -= improves
        study.tell(x, best + (not improves) + 0.1 * host_rand(4))
    halved = [1.6 / 2**k for k in range(8) for _ in range(2)]  # after ⌈6/4⌉ batches each
    assert sides == pytest.approx([0.8] * 3 + [1.6] * 3 + halved)

    design = torch.cat([study.ask(4), study.ask(4)])
    assert ((8 * design).floor().sort(0).values == torch.arange(8)[:, None]).all()
    study.tell(design, 20 + host_rand(8))
    for _ in range(6):
        x = study.ask(4)
        study.tell(x, 25 + host_rand(4))
    centre = design[study.y[-32:-24].argmin()]  # the new region's own best, though it is worse
    assert side_of(study) == pytest.approx(0.2)
    assert torch.cdist(x, design).argmin(-1).eq(study.y[-32:-24].argmin()).all(), centre


def test_turbo_moves_about_twenty_of_many_inputs():
    study = gs.run(
        waves, [(0, 1)] * 80, "min", "turbo", budget=30, initial=20, batch=10, vectorized=True
    )
    centre = study.x[study.y[:20].argmin()]
    assert 14 < (study.x[20:] != centre).sum(-1).double().mean() < 26


@pytest.mark.parametrize("dim", [1, 2, 5, 37, 100, 1000])
def test_baxus_embeddings_are_nested_and_even(dim, host_rand):
    stream = Stream.from_seeds(torch.arange(2))
    stages = baxus.bin_sizes(dim)
    assert len(stages[0]) <= 3 and stages[-1] == (1,) * dim
    x = None
    for sizes in stages:
        embedding = baxus.Embedding.draw(sizes, stream)
        assert sum(sizes) == dim and max(sizes) - min(sizes) <= 1
        if x is not None:
            assert_close(embedding.to_cube(embedding.coordinates(x), torch.arange(2)), x)
        x = embedding.to_cube(host_rand(2, 3, len(sizes)), torch.arange(2))


def test_baxus_has_its_authors_schedule():
    assert [len(sizes) for sizes in baxus.bin_sizes(500)] == [2, 8, 32, 128, 500]
    assert baxus.failure_tolerances([2, 8, 32, 128, 500], 990) == (1, 1, 4, 14, 500)


def test_baxus_starts_in_its_embedding_and_widens_it():
    study = gs.run(waves, [(0, 1)] * 30, "min", "baxus", budget=60, vectorized=True)
    ranks = [torch.linalg.matrix_rank(study.x[:n] - 0.5, atol=1e-9) for n in (10, 60)]
    assert ranks[0] == 2 and ranks[1] >= 8


@pytest.mark.parametrize("name", ["turbo", "baxus"])
def test_seeds_that_restart_at_different_steps_run_as_they_would_alone(name):
    settings = {"budget": 70, "initial": 6, "batch": 4}
    together = gs.compare("branin", name, seeds=3, **settings).samples("branin", name)
    alone = gs.compare("branin", name, seeds=[2], **settings).samples("branin", name)
    assert_close(torch.as_tensor(together[2]), torch.as_tensor(alone[0]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", [*LOCKSTEP, "cma-es"])
def test_a_stored_study_goes_on_as_an_unbroken_one(name, tmp_path):
    pytest.importorskip("cma")

    def steps(study, count):
        for _ in range(count):
            x = study.ask(4)
            study.tell(x, waves(x))
        return study

    whole = steps(gs.Study([(0, 1)] * 3, "min", name), 6)
    steps(gs.Study([(0, 1)] * 3, "min", name, path=tmp_path), 4).close()
    assert_close(steps(gs.Study.load(tmp_path), 2).x, whole.x, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LOCKSTEP, "cma-es"])
@pytest.mark.filterwarnings("ignore::gpsample.GpsampleWarning")
def test_steps_choices_failures_and_a_maximum(name):
    pytest.importorskip("cma")

    def simulator(a, n, kind):
        return math.nan if a > 0.9 else -((a - 0.3) ** 2) - 0.1 * (n - 2) ** 2 - (kind == "q")

    space = {"a": (0, 1), "n": gs.Integer(0, 5), "kind": gs.Choice(["p", "q"])}
    study = gs.run(simulator, space, "max", name, budget=80, batch=5)
    assert study.space.contains(study.x).all() and study.best.y > -0.11


def test_the_studys_surrogate_changes_no_proposal():
    runs = [
        gs.run(waves, [(0, 1)] * 2, "min", "vanilla", budget=9, surrogate=kind, vectorized=True).x
        for kind in (None, gs.Kriging("exponential"))
    ]
    assert runs[0].equal(runs[1])


def test_what_a_method_was_not_published_for_is_refused():
    with pytest.raises(gs.InputError, match=r"Turbo .* constraints on outputs"):
        gs.Study([(0, 1)], gs.Minimize("f"), "turbo", [gs.Constraint("g", high=0)])
    with pytest.raises(gs.InputError, match=r"Vanilla .* several fidelities"):
        gs.Study({"a": (0, 1), "mesh": gs.Fidelity({"c": 0.1, "f": 1})}, "min", "vanilla")


@pytest.mark.slow
def test_cma_es_converges_as_its_package_does_alone():
    cma = pytest.importorskip("cma")
    problem = gs.problems.Problem("bowl", lambda x: (x - 0.3).square().sum(-1), [(0, 1)] * 5, 0)
    ours = gs.compare(problem, "cma-es", seeds=5, budget=400, batch=8).finals.regret.median()
    settings = {"bounds": [0, 1], "maxfevals": 399, "verbose": -9}
    theirs = [
        cma.fmin2(lambda x: sum((x - 0.3) ** 2), [0.7] * 5, 0.2, settings | {"seed": seed})[1]
        for seed in range(1, 6)
    ]
    median = sorted(search.result.fbest for search in theirs)[2]
    assert abs(math.log10(ours / median)) < 1.5


def test_cma_es_hands_no_point_out_twice_after_one_is_cancelled():
    pytest.importorskip("cma")
    study = gs.Study([(0, 1)] * 3, "min", "cma-es:population=8")
    x = study.ask(4)
    study.cancel(x[:1])
    study.tell(x[1:3], waves(x[1:3]))
    assert torch.cdist(study.ask(3), x[1:]).min() > 1e-6
