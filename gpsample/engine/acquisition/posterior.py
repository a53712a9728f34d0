"""The belief as a criterion of your own gets it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.data.cube import Cube, UnitCube
from gpsample.engine.gp.model import KrigingModel, require_kriging
from gpsample.engine.models.model import Model
from gpsample_kernels import Stream


@dataclass(frozen=True, eq=False)
class Posterior(Belief):
    """A `Belief` that holds the `model` [b] of the goal's output alone.

    Attributes:
        feasible: [b, l], true for those that count as the best; all of them, while none does.
        before: The belief before the pending points were given their predicted outputs, if any.
        given_space: The inputs, unless they are those of a plain unit cube.
    """

    model: Model
    known: Tensor
    loss: Tensor
    feasible: Tensor
    stream: Stream
    draw_candidates: Callable[[], Tensor]
    sign: int = 1
    step: int = 0
    free: bool = True
    before: "Posterior | None" = None
    given_space: Cube | None = None

    @classmethod
    def of(cls, model: KrigingModel, seed: int = 0) -> "Posterior":
        """The posterior of a `model` of the unit cube, such as a study's, for a trial."""
        require_kriging(model)
        if len(model.batch_shape) > 1:
            raise InputError(f"A Posterior is of one Kriging model, or a list [b], not {model!r}.")
        space = model.space
        model = replace(model.latent, space=None, home=None)
        model = model if model.batch_shape else model[None]
        known = model.samples.x.expand(*model.batch_shape, -1, -1)
        stream = Stream.from_seeds(torch.full(model.batch_shape, seed, device=known.device))
        loss, anywhere = model.predict_mean(known), partial(stream.uniform, 1024, known.shape[-1])
        return cls(
            model, known, loss, model.results.isfinite(), stream, anywhere, given_space=space
        )

    @classmethod
    def showing(cls, belief: Belief) -> "Posterior":
        """The front of any `belief`."""

        def front(own: Belief, before: Posterior | None = None) -> Posterior:
            known = own.known, own.loss, own.ranking.isfinite(), own.stream
            shared = belief.draw_candidates, belief.sign, belief.step, belief.free
            return cls(own.marginal, *known, *shared, before, belief.space)

        return front(belief, None if belief.observed is belief else front(belief.observed))

    @property
    def marginal(self) -> Model:
        """The `model`."""
        return self.model

    @property
    def space(self) -> Cube:  # type: ignore[override]
        """The inputs whose unit cube it is of."""
        return self.given_space or UnitCube(self.known.shape[-1])

    @property
    def observed(self) -> "Posterior":
        """The belief from the samples alone."""
        return self.before or self

    @property
    def candidates(self) -> Tensor:
        """Points [b, c, d] where the minimum may lie: the best known ones, and random ones."""
        return self.likely_minima

    def condition(self, x: Tensor, y: Tensor) -> "Posterior":
        """The belief after the losses `y` [..., b, q] have been seen at `x` [..., b, q, d].

        Leading dimensions are alternatives, and lead in all that it then predicts.
        """
        model = self.model.condition(x, self.sign * y)
        known = torch.cat([part.expand(*model.batch_shape, -1, -1) for part in (self.known, x)], -2)
        feasible = torch.nn.functional.pad(self.feasible, (0, x.shape[-2]), value=True)
        loss = self.sign * model.moments(known).mean
        return replace(self, model=model, known=known, loss=loss, feasible=feasible, before=None)
