"""A script that was written on a laptop runs unchanged beside a GPU, or a stand-in for one."""

import math
import sys
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from sklearn.gaussian_process import GaussianProcessRegressor

import gpsample as gs
from pretend_gpu import pretend_gpu

SPACE = {"a": (0, 1), "b": gs.Real(1, 9, log=True)}


def simulator(a, b, c=0):
    return {"y": 30 ** ((a - 0.3) ** 2 + 0.1 * b), "g": a - 0.1 * b}


def test_the_check_sees_two_devices_meet(gpu):
    here, there = torch.ones(3), torch.ones(3, device="cuda", requires_grad=True)
    (slope,) = torch.autograd.grad(there.square().sum(), there)
    for derived in slope, (2 * there)[1:].sum(0, True), there.new_tensor([1.0]), here.to(there):
        assert derived.is_cuda and not here.is_cuda
        with pytest.raises(RuntimeError, match="same device"):
            derived + here
        with pytest.raises(TypeError, match="numpy"):
            derived.detach().numpy()
    assert (slope.cpu() + here).tolist() == [3] * 3 and slope.is_cuda


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "settings"),
    [
        ("min", {"constraints": ["g <= 0.2", "a + b <= 9"]}),
        ("min", {"strategy": "thompson", "space": SPACE | {"c": gs.Choice(["p", "q"])}}),
        ("min", {"strategy": LogExpectedImprovement}),
        ("min", {"candidates": [[i / 40, 1 + i % 7] for i in range(40)]}),
        ("pareto:min=y:max=g", {}),
        ("near-min:0.5", {}),
        ("band:2:4", {"strategy": "qor"}),
        ("approximate", {"constraints": ["8 * a + b = 9"]}),
        ("approximate", {"strategy": "lola-voronoi"}),
    ],
)
def test_a_study_and_its_page(goal, settings, gpu, tmp_path):
    settings = {"space": SPACE, "initial": 8, "path": tmp_path} | settings
    goal = goal if "pareto" in goal else f"{goal}:output=y"
    study = gs.run(simulator, goal=goal, budget=10, batch=2, **settings)
    assert study.device.type == "cuda" and study.y.isfinite().all()
    assert (study.model.predict(study.x).mean - study.y).abs().median() < 0.5
    assert "strategy" in settings or "<img" in gs.report.html(study)
    assert not gs.Study(goal=goal, **settings).ask(1).is_cuda


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["approximate", "min:top", gs.Match([1, 2.5, 4], 0.1)])
def test_a_study_of_curves_and_its_page(goal, gpu):
    settings = {"derived": {"top": "max(y)"}, "budget": 10, "initial": 8, "batch": 2}
    study = gs.run(lambda a, b: [a * a + 1, a + b, b * b], SPACE, goal, **settings)
    assert study.device.type == "cuda" and "<img" in gs.report.html(study)
    assert torch.allclose(study.models["y"].predict(study.x).mean, study.values("y"), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["yield", "min:y:over=quantile:0.9", "band:2:4:output=y"])
def test_a_study_of_scatter_and_its_page(goal, gpu):
    space = {"a": gs.Real(0, 1, std=0.02), "b": gs.Random("lognorm", mean=2, std=0.3)}
    study = gs.run(simulator, space, goal, constraints="g <= 0.2", budget=10, initial=8, batch=2)
    assert study.device.type == "cuda" and "Scatter of g" in gs.report.html(study)
    assert not study.reliability().design.is_cuda and study.region().probability([0.3, 2]) >= 0


@pytest.mark.slow
def test_a_study_with_a_related_one_an_angle_and_a_condition(gpu):
    def wave(t, on, w):
        return math.cos(t) + (0.5 if w is None else w**2)

    space = {"t": gs.Real(0, 7, periodic=True), "on": gs.Choice([0, 1])}
    space["w"] = gs.Real(-1, 1, when={"on": 1})
    earlier = gs.run(wave, space, "min", budget=30, initial=30)
    settings = {"constraints": "on != 0 or t <= 5", "baseline": {"t": 1, "on": 0}, "shared": "t"}
    study = gs.run(wave, space, "min", budget=10, batch=2, related=earlier, **settings)
    assert study.device.type == "cuda" and "is trusted" in gs.report.html(study)
    assert study.recommend(fixed={"t": 2}).x[0] == 2


@pytest.mark.parametrize("surrogate", [None, SingleTaskGP, GaussianProcessRegressor()])
def test_a_model_answers_on_the_device_of_the_query(surrogate, gpu):
    study = gs.run(simulator, SPACE, gs.Minimize("y"), budget=8, initial=8, surrogate=surrogate)
    model = study.model
    assert model.device.type == "cuda"
    for x, there in (study.x, False), (study.x.tolist(), False), (study.x.cuda(), True):
        answers = [*model.predict(x), model.predict_mean(x), model.covariance(x, study.x)]
        if surrogate is None:
            answers += [*model.interval(x), model.sample(x), model.noise_at(x)]
        assert [answer.is_cuda for answer in answers] == [there] * len(answers)
    assert not model.loo().mean.is_cuda and not model.noise_std.is_cuda


def test_a_saved_model_and_botorchs_view_of_it(gpu, tmp_path):
    study = gs.run(simulator, SPACE, gs.Minimize("y"), budget=8, initial=8)
    study.model.save(tmp_path / "model.npz")
    model = gs.KrigingModel.load(tmp_path / "model.npz")
    assert model.device.type == "cuda" and model.lengthscale.numpy().shape == (2,)
    assert torch.allclose(model.results, study.y)
    for x in study.x[:3].clone(), study.x[:3].cuda():
        view = model.to_botorch().condition_on_observations(x[:1] * 1.01, x[:1, :1] + 2)
        posterior = view.posterior(x.requires_grad_(), observation_noise=True)
        assert posterior.mean.device == x.device
        assert torch.autograd.grad(posterior.mean.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("held", ["cpu", "cuda"])
@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_users_functions_may_hold_tensors_anywhere(held, device, gpu):
    weights = torch.tensor([1.0, 2.0], dtype=torch.float64, device=held)
    problem = gs.problems.Problem("bowl", lambda x: (x - 0.3).square() @ weights, [(0, 1)] * 2, 0)
    limit = gs.Constraint(lambda x: x @ weights, high=2, name="g")

    def criterion(mean, std, best):
        return weights[1:] * std - mean

    assert gs.strategies.Infill(criterion).batched
    sizes = {"budget": 7, "initial": 6, "device": device}
    study = gs.run(problem, problem.space, "min", criterion, constraints=[limit], **sizes)
    assert study.feasible.all()
    assert gs.compare(problem, criterion, seeds=2, **sizes).failures.empty


@pytest.mark.skipif(torch.cuda.is_available(), reason="this client has a GPU")
def test_a_client_without_a_gpu_compares_on_workers_that_have_one():
    class WithGpu:
        def submit(self, function, *arguments):
            with pretend_gpu():
                (future := Future()).set_result(function(*arguments))
            return future

    sizes = {"seeds": 2, "budget": 7, "initial": 6, "device": "cuda"}
    assert gs.compare("branin", "ei", executor=WithGpu(), **sizes).failures.empty
    with ThreadPoolExecutor(1) as plain, pytest.raises(gs.InputError, match="finds 0 CUDA"):
        gs.compare("branin", "ei", executor=plain, **sizes)


@pytest.mark.slow
def test_doctor_passes_without_triton(gpu, cli, monkeypatch):
    monkeypatch.setenv("GPSAMPLE_TRITON", "1")
    monkeypatch.setitem(sys.modules, "triton", None)
    status, table, _ = cli("doctor")
    assert status == 0 and "kernel matrix,not used: needs Triton" in table


@pytest.mark.slow
def test_levels_gradients_and_criteria_of_the_posterior_stay_on_their_devices(gpu):
    sizes = {"budget": 6, "batch": 2, "device": "cuda"}
    space = SPACE | {"c": gs.Fidelity({0: 0.5, 1: 1})}
    study = gs.run(lambda a, b, c: a * b + c * a, space, "min", **sizes)
    assert study.levels().correlation.notna().all() and len(study.diagnose().y) >= 3
    study = gs.run(
        lambda a, b: (a * b, [b, a]), SPACE, "min", "kg", gradients=True, initial=5, **sizes
    )
    assert not study.gradients().is_cuda and not study.doubt_of_gradients()
    result = gs.compare("two-level:functions=forrester", "qei", seeds=1, **sizes)
    assert result.failures.empty
