"""Other libraries on a trade-off. Each gives the points [n, d] that it tried."""

import numpy as np
import torch

from suites.problems import Array, Run, TradeOff


def optuna_gp(run: Run, budget: int) -> Array:
    """Optuna's `GPSampler`, which is told that there is no noise. It takes no reference point."""
    import optuna

    problem, tried = run.problem, []
    assert isinstance(problem, TradeOff)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=run.seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * problem.objectives)
    for _ in range(budget):
        trial = study.ask()
        tried.append([trial.suggest_float(f"x{i}", 0, 1) for i in range(problem.dim)])
        losses, limits = problem.split(np.array(tried[-1:]))
        for index, limit in enumerate(limits[:, 0]):
            trial.set_constraint(f"g{index}", float(limit))
        study.tell(trial, losses[:, 0].tolist())
    return np.array(tried)


def qlognehvi(run: Run, budget: int) -> Array:
    """BoTorch's loop as its tutorials have it, with the reference point and no noise."""
    from botorch.acquisition.multi_objective import logei, objective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    problem = run.problem
    assert isinstance(problem, TradeOff)
    torch.manual_seed(run.seed)
    g, cube = problem.objectives, torch.tensor([[0.0], [1.0]]).double().repeat(1, problem.dim)
    sobol = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=run.seed)
    x = sobol.draw(2 * problem.dim + 2, dtype=torch.float64)
    limits = [lambda y, i=g + i: y[..., i] for i in range(problem.constraints)]
    while len(x) < budget:
        losses, breaches = problem.split(x.numpy())
        y = torch.tensor(np.concatenate([-losses, breaches])).T
        model = SingleTaskGP(x, y, 1e-6 * y.var(0).expand_as(y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = logei.qLogNoisyExpectedHypervolumeImprovement(
            model,
            (-problem.test.ref_point).tolist(),
            x,
            objective=objective.IdentityMCMultiOutputObjective([*range(g)]),
            constraints=limits or None,
            prune_baseline=True,
        )
        new, _ = optimize_acqf(acquisition, cube, 1, 10, 512, {"maxiter": 200})
        x = torch.cat([x, new])
    return x.numpy()
