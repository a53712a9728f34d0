"""Multistart ascent among the points that can really be run: on steps, circles and exact rules."""

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import Evaluator, Maxima, SearchBudget, maximise
from gpsample.space.space import Space
from gpsample.space.subspace import Subspace


def maximise_on_steps(
    space: Space,
    evaluate: Evaluator,
    candidates: Tensor,
    budget: SearchBudget,
    logarithmic: Tensor | bool = False,
    subspace: Subspace | None = None,
) -> Maxima:
    """Return the maxima from `candidates` [b, s, g, d] in the cube of `space`, or in a `subspace`.

    Steps and levels climb as if they were continuous. They are then rounded and held, while the
    continuous inputs climb again. Each start keeps the choices that it was drawn with.
    """

    def snap(x: Tensor) -> Tensor:
        return space.snap(x if subspace is None else subspace.snap(x))

    def climb(starts: Tensor, budget: SearchBudget) -> Maxima:
        """The climb goes through the whole cube, and each point stands for its projection."""

        def projected(x: Tensor) -> Tensor:
            return space.settled(x if subspace is None else subspace.project(x, budget.frozen))

        maxima = maximise(lambda x: evaluate(projected(x)), projected(starts), logarithmic, budget)
        return maxima._replace(x=projected(maxima.x))

    if not space.snaps and subspace is None:
        return maximise(evaluate, candidates, logarithmic, budget)
    if not space.discrete:
        return climb(candidates, budget)
    relaxed = climb(snap(candidates), budget._replace(frozen=space.is_choice(candidates)))
    if budget.rounds == 0:
        return relaxed
    starts = candidates.shape[1]
    rounded = snap(relaxed.x[:, :starts, None])
    refined = climb(rounded, budget._replace(frozen=space.is_discrete(rounded)))
    # The climbed points come first in each, and the raw candidates follow.
    fields = zip(refined, relaxed, strict=True)
    return Maxima(*(torch.cat([new[:, :starts], old[:, starts:]], 1) for new, old in fields))
