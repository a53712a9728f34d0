"""Other libraries, set up as their own tutorials recommend. Points lie in the unit cube."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from gpsample.bench.problems.problem import Problem
from gpsample.engine.adapters.unbatched import UnbatchedSurrogate

Predictor = Callable[[Tensor], Any]
_CHUNK = 512


def on_the_cube(problem: Problem) -> Callable[[Tensor], Tensor]:
    """`problem` as a function of points [..., d] of the unit cube."""
    return lambda unit: problem(problem.space.from_unit(torch.as_tensor(unit)))


def fit_botorch(x: Tensor, y: Tensor, start: SingleTaskGP | None = None) -> SingleTaskGP:
    """BoTorch's defaults, in float64 with standardised outputs; from `start`'s hyperparameters."""
    model = SingleTaskGP(x, y[:, None])
    if start is not None:
        model.load_state_dict(dict(start.named_parameters()), strict=False)
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@torch.no_grad()
def predict_botorch(model: SingleTaskGP, x: Tensor, rows: int = _CHUNK) -> tuple[Tensor, Tensor]:
    """The mean and std [m], in chunks small enough that no large covariance is formed."""
    posteriors = (model.posterior(chunk) for chunk in x.split(rows))
    mean, variance = zip(*((p.mean[:, 0], p.variance[:, 0]) for p in posteriors), strict=True)
    return torch.cat(mean), torch.cat(variance).sqrt()


def qor_step_botorch(x: Tensor, y: Tensor, start: SingleTaskGP) -> Tensor:
    """Ten points by gPoI and minimum distance, from 100 candidates for each sample."""
    (n, dim), model = x.shape, fit_botorch(x, y, start)
    candidates = torch.rand(100 * n, dim).to(x)
    mean, std = predict_botorch(model, candidates)
    chance = torch.special.ndtr((y.min() + 0.5 * y.min().abs() - mean) / std)
    gap = torch.cat([torch.cdist(chunk, x).amin(-1) for chunk in candidates.split(_CHUNK)])
    picks = []
    for _ in range(10):
        picks.append(candidates[(chance + ((n + 1) ** (1 / dim) - 1) * gap).argmax()])
        gap = gap.minimum((candidates - picks[-1]).norm(dim=-1))
    return torch.stack(picks)


def _botorch(x: Tensor, y: Tensor) -> Predictor:
    model = fit_botorch(x, y)
    return lambda new: predict_botorch(model, new)[0]


def _optuna(x: Tensor, y: Tensor) -> Predictor:
    from optuna._gp import gp, prior  # its GP has no public interface, and only a Matérn kernel

    values = ((y - y.mean()) / y.std()).cpu().numpy()
    settings = prior.default_log_prior, prior.DEFAULT_MINIMUM_NOISE_VAR, True
    model = gp.fit_kernel_params(x.cpu().numpy(), values, np.zeros(x.shape[1], bool), *settings)
    return lambda new: model.posterior(new.cpu())[0].detach().to(y) * y.std() + y.mean()


def _egobox(x: Tensor, y: Tensor) -> Predictor:
    import egobox

    model = egobox.Gpx.builder(seed=0).fit(x.cpu().numpy(), y.cpu().numpy())
    return lambda new: model.predict(new.cpu().numpy()).ravel()


def _pylibkriging(x: Tensor, y: Tensor) -> Predictor:
    import pylibkriging

    model = pylibkriging.Kriging(y.cpu().numpy(), x.cpu().numpy(), "gauss")
    return lambda new: model.predict(new.cpu().numpy(), False, False, False)[0].ravel()


def fit_smt(x: Tensor, y: Tensor) -> Any:
    """SMT's Kriging with its defaults."""
    from smt.surrogate_models import KRG

    model = KRG(print_global=False)
    model.set_training_values(x.cpu().numpy(), y.cpu().numpy())
    model.train()
    return model


@dataclass(frozen=True)
class Smt(UnbatchedSurrogate):
    """The same as a `surrogate`, for a comparison that only measures it."""

    def fit_one(self, x: Tensor, y: Tensor) -> Any:
        model = fit_smt(x, y)

        def mean(new: Tensor) -> Tensor:
            return new.new_tensor(model.predict_values(new.cpu().numpy())[:, 0])

        def moments(new: Tensor) -> tuple[Tensor, Tensor]:
            variance = model.predict_variances(new.cpu().numpy())[:, 0]
            return mean(new), new.new_tensor(variance).sqrt()

        return SimpleNamespace(mean=mean, moments=moments)


def _smt(x: Tensor, y: Tensor) -> Predictor:
    model = fit_smt(x, y)
    return lambda new: model.predict_values(new.cpu().numpy()).ravel()


def _openturns(x: Tensor, y: Tensor) -> Predictor:
    import openturns as ot

    ot.TBB.SetThreadsNumber(torch.get_num_threads())
    kernel, basis = (
        ot.SquaredExponential([0.5] * x.shape[1]),
        ot.ConstantBasisFactory(x.shape[1]).build(),
    )
    fitter = ot.GaussianProcessFitter(x.cpu().numpy(), y.cpu().numpy()[:, None], kernel, basis)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return lambda new: np.ravel(regression.getResult().getMetaModel()(new.cpu().numpy()))


FITTERS = {
    "BoTorch": _botorch,
    "Optuna": _optuna,
    "pylibkriging": _pylibkriging,
    "egobox": _egobox,
    "OpenTURNS": _openturns,
    "SMT": _smt,
}
LARGEST_FIT = {"SMT": 100, "egobox": 300, "OpenTURNS": 300}  # beyond these a fit takes minutes


def vecchia_gpboost(x: Tensor, y: Tensor, new: Tensor, searched: int) -> Tensor:
    """GPBoost's mean at `new`, from 100 neighbours. Its variance is worked out too.

    The hyperparameters come from the first `searched` samples, as a fit to 100,000 takes many
    minutes.
    """
    import gpboost

    def model(rows: slice) -> Any:
        kernel = {"cov_function": "matern_ard", "cov_fct_shape": 2.5}
        threads = torch.get_num_threads()
        return gpboost.GPModel(
            gp_coords=x[rows].numpy(), gp_approx="vecchia", num_parallel_threads=threads, **kernel
        )

    (pilot := model(slice(searched))).fit(y[:searched].numpy(), params={"maxit": 40})
    (whole := model(slice(None))).set_prediction_data(num_neighbors_pred=100)
    found = whole.predict(
        y=y.numpy(),
        gp_coords_pred=new.numpy(),
        cov_pars=np.ravel(pilot.get_cov_pars()),
        predict_var=True,
        predict_response=False,
    )
    return torch.tensor(found["mu"])


def minimise_with_egobox(problem: Problem, x: Tensor, budget: int, seed: int) -> Tensor:
    """The outputs of egobox's optimiser with its defaults, from `x` [n, d]. It may stop early."""
    import egobox

    def simulator(points: object) -> object:
        return on_the_cube(problem)(points).numpy()[:, None]

    optimiser = egobox.Egor([[0.0, 1.0]] * x.shape[1], x_doe=x.cpu().numpy())
    found = optimiser.minimize(simulator, max_iters=budget - len(x), seed=seed)
    return torch.tensor(found.result.y_doe[:, 0])


def minimise_with_genoxide(problem: Problem, x: Tensor, budget: int, seed: int) -> Tensor:
    """The outputs [budget] of genoxide's Bayesian optimiser with its defaults, from `x` [n, d]."""
    import genoxide

    outputs = []

    def objective(point: Any) -> float:
        outputs.append(on_the_cube(problem)(point.copy()).item())
        return outputs[-1]

    cube = genoxide.Real([(0, 1)] * x.shape[1])
    design = {"initial_points": len(x), "initial_genomes": x.cpu().numpy()}
    genoxide.Bo(cube, objective="minimize", seed=seed, **design).run(objective, evaluations=budget)
    return torch.tensor(outputs, dtype=torch.float64)


def minimise_with_optuna(problem: Problem, x: Tensor, budget: int, seed: int) -> Tensor:
    """The outputs [budget] of Optuna's GP sampler, from `x` [n, d]."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = problem.space.names
    with warnings.catch_warnings(action="ignore"):
        settings = {"n_startup_trials": len(x), "deterministic_objective": True}
        study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, **settings))
    for point in x.tolist():
        study.enqueue_trial(dict(zip(names, point, strict=True)))

    def objective(trial: optuna.Trial) -> float:
        point = np.array([trial.suggest_float(name, 0, 1) for name in names])
        return on_the_cube(problem)(point).item()

    study.optimize(objective, budget)
    return torch.tensor([trial.value for trial in study.trials], dtype=torch.float64)


MINIMISERS = {
    "Optuna": minimise_with_optuna,
    "egobox": minimise_with_egobox,
    "genoxide": minimise_with_genoxide,
}
