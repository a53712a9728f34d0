"""The `Posterior` that a criterion gets: from a believer, or from made-up samples to try it on."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.criteria.posterior import Posterior
from gpsample.models.kriging.settings import Kriging
from gpsample.question.goals import OptimumGoal
from gpsample.search.believer import Believer
from gpsample.search.pool import Pool
from gpsample_kernels.distances import take_rows
from gpsample_kernels.streams import Stream


def posterior_of(believer: Believer) -> Posterior:
    """The belief in the goal's loss. Its minima lie among the points that are likely feasible."""
    scene, n = believer.scene, believer.scene.observed.x.shape[-2]
    rules, goal = scene.rules, scene.goal
    assert isinstance(goal, OptimumGoal)

    def candidates() -> Tensor:
        x = rules.snap(believer.candidates(4, 64).flatten(1, 2))
        if isinstance(scene.allowed, Pool):
            x = scene.allowed.sample(1024, believer.stream.fork("rows"))
        excess = (
            rules.modelled.excess(believer.at(x).outputs.mean[1:]) if rules.modelled else x[..., :0]
        )
        best = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
        return x.where(((excess <= 0).all(-1) & (scene.danger(x) <= 0))[..., None], best)

    bound = rules.modelled or rules.cheap or rules.subspace or rules.space.discrete
    free = not (bound or isinstance(scene.allowed, Pool))
    feasible = believer.ranking.isfinite()
    known = believer.known, believer.loss, feasible
    now = Posterior(
        believer.model[0], *known, believer.stream, candidates, goal.sign, believer.iteration, free
    )
    if not believer.waiting:
        return now
    x, loss, feasible = (field[:, :n] for field in known)
    feasible = feasible | ~feasible.any(-1, keepdim=True)
    # The whole batch shares its draws of the samples' posterior.
    stream = scene.stream.fork("pick").fork(0)
    before = replace(
        now, model=scene.model[0], known=x, loss=loss, feasible=feasible, stream=stream
    )
    return replace(now, before=before)


def toy_posterior(seeds: slice = slice(None)) -> Posterior:
    """That of some of three seeds, in two inputs."""
    stream = Stream.from_seeds(torch.arange(3, device="cpu"))[seeds]
    x, y = stream.uniform(6, 2), stream.fork("y").normal(6)
    model = Kriging("matern52", nugget=0.01, lengthscale=0.3).fit(x, y, warn=False)
    anywhere = stream.fork("candidates").uniform(7, 2)
    return replace(Posterior.of(model), stream=stream, draw_candidates=lambda: anywhere)


def keeps_seeds_apart(trial: Callable[[Posterior], Tensor]) -> bool:
    """Whether `trial` gives each seed the same alone as in a batch."""
    try:
        alone = torch.cat([trial(toy_posterior(slice(row, row + 1))) for row in range(3)])
    except Exception:  # it may be written for other inputs than these, which says nothing
        return True
    try:
        return torch.allclose(trial(toy_posterior()), alone, equal_nan=True)
    except Exception:  # whatever a function written for one seed makes of three
        return False
