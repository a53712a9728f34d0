"""Our side: problems of one size advance together, as the seeds of one problem do in `compare`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gpsample as gs
from gpsample.question.goals import GoalLike, as_goal
from gpsample.strategies import Observed, Scene
from gpsample.study.initial import default_size, initial_points
from gpsample.study.sampler import Sampler
from suites.problems import Problem, Run


def advance(
    runs: list[Run],
    goal: GoalLike,
    strategy: str | None,
    budget: int,
    batch: int,
    *,
    initial: int | None = None,
    noise: Callable[[Problem], float] = lambda _: 0,
    level: Callable[[Problem], float] = lambda _: 0,
    surrogate: Any = None,
) -> Scene:
    """The state of every run after `budget` samples, as `gs.run` would have chosen them.

    Args:
        noise: The std of the noise on a problem's objective.
        level: What to take off a problem's objective, so that one goal serves them all.
    """
    problems, question = [run.problem for run in runs], as_goal(goal)
    space = gs.Space([(0, 1)] * problems[0].dim)
    limits = [gs.Constraint(f"g{i}", high=0) for i in range(problems[0].constraints)]
    seeds = torch.tensor([run.seed for run in runs])
    sampler = Sampler.of(space, question, strategy, limits, seeds, surrogate)
    stds, levels = (
        torch.tensor([[float(of(p))] for p in problems], dtype=torch.float64)
        for of in (noise, level)
    )

    def simulate(x: Tensor) -> Tensor:
        each = [problem.outputs(own) for problem, own in zip(problems, x.numpy(), strict=True)]
        outputs = torch.tensor(np.stack(each, 1))
        outputs[0] += stds * sampler.stream.fork("noise").fork(sampler.steps).normal(x.shape[1])
        outputs[0] -= levels
        return outputs

    size = initial or default_size(question, space.dim, budget)
    outputs = simulate(x := initial_points(size, sampler.allowed, sampler.stream))
    while True:
        observed = Observed.of(x, outputs, sampler.allowed.rules)
        if (left := budget - x.shape[1]) == 0:
            return sampler.scene(observed, x[:, :0])
        new = sampler.propose(observed, x[:, :0], min(batch, left))
        x, outputs = torch.cat([x, new], 1), torch.cat([outputs, simulate(new)], -1)
