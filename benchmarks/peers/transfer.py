"""Other libraries on a related study, and on conditional inputs."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, MultiTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import gpsample as gs


def multi_task(old_x: Tensor, old_y: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The next point [1, d] of the cube by qLogEI on a `MultiTaskGP` for each output.

    The first column of `y` [n, k] is to be minimised, and the others kept under 0. Each task is
    standardised by itself, and the source's objective must be minimised too.
    """
    tasks = torch.cat([x.new_zeros(len(old_x), 1), x.new_ones(len(x), 1)])
    inputs, stds = torch.cat([torch.cat([old_x, x]), tasks], -1), y.std(0).clamp_min(1e-12)
    scaled = torch.cat([(old_y - old_y.mean(0)) / old_y.std(0), (y - y.mean(0)) / stds])
    limits, feasible = -y.mean(0) / stds, (y[:, 1:] <= 0).all(-1)
    own = scaled[len(old_x) :, 0]
    with warnings.catch_warnings(action="ignore"):
        settings: dict[str, Any] = {"output_tasks": [1], "outcome_transform": None}
        models = [MultiTaskGP(inputs, column[:, None], -1, **settings) for column in scaled.T]
        for model in models:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        criterion = qLogExpectedImprovement(
            ModelListGP(*models),
            -(own[feasible].min() if feasible.any() else own.max()),
            objective=GenericMCObjective(lambda draws, X=None: -draws[..., 0]),
            constraints=[lambda z, i=i: z[..., i] - limits[i] for i in range(1, len(limits))]
            or None,
        )
        cube = torch.stack([x[0] * 0, x[0] * 0 + 1])
        return optimize_acqf(criterion, cube, 1, 8, 256, {"maxiter": 100})[0].detach()


def by_optuna(
    function: Callable[..., float], space: dict[str, Any], sampler: str, budget: int, seed: int
) -> list[tuple[dict[str, Any], float]]:
    """Its runs, when it is asked only for the active inputs. Parents come first in `space`."""
    import optuna

    def objective(trial: optuna.Trial) -> float:
        point = dict.fromkeys(space)
        for name, entry in space.items():
            if any(point[other] not in values for other, values in entry.when or ()):
                continue
            if isinstance(entry, gs.Choice):
                point[name] = trial.suggest_categorical(name, entry.options)
            elif isinstance(entry, gs.Integer):
                point[name] = trial.suggest_int(
                    name, int(entry.low), int(entry.high), log=entry.log
                )
            else:
                point[name] = trial.suggest_float(name, entry.low, entry.high, log=entry.log)
        return function(**point)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        if sampler == "tpe":
            chosen: Any = optuna.samplers.TPESampler(multivariate=True, group=True, seed=seed)
        else:
            chosen = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
        (study := optuna.create_study(sampler=chosen)).optimize(objective, budget)
    return [(trial.params, trial.values[0]) for trial in study.trials]
