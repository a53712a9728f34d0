"""The belief as a criterion of your own gets it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.data.cube import Cube, UnitCube
from gpsample.engine.gp.model import KrigingAsModel, KrigingModel, require_kriging
from gpsample.engine.models.model import Model
from gpsample_kernels import Stream

_CANDIDATES = 1024  # random points, among which a lone model's minimum is looked for


@dataclass(frozen=True, eq=False)
class Posterior(Belief):
    """A `Belief` that holds the `model` [b] of the goal's output alone.

    Attributes:
        feasible: [b, l], true for those that count as the best; all of them, while none does.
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
    _observed: "Posterior | None" = None  # the belief from the samples alone, if points are pending
    _space: Cube | None = None  # the inputs, unless they are those of a plain unit cube

    @classmethod
    def of(cls, model: KrigingModel, seed: int = 0) -> "Posterior":
        """Return the posterior of a `model` of the unit cube, such as a study's, for a trial."""
        require_kriging(model)
        if len(model.batch_shape) > 1:
            raise InputError(f"A Posterior is of one Kriging model, or a list [b], not {model!r}.")
        space = model.space
        model = KrigingAsModel(model.record.latent)
        if not model.batch_shape:
            model = model[None]
        known = model.record.samples.x.expand(*model.batch_shape, -1, -1)
        stream = Stream.from_seeds(torch.full(model.batch_shape, seed, device=known.device))
        return cls(
            model=model,
            known=known,
            loss=model.predict_mean(known),
            feasible=model.results.isfinite(),
            stream=stream,
            draw_candidates=partial(stream.uniform, _CANDIDATES, known.shape[-1]),
            _space=space,
        )

    @classmethod
    def showing(cls, belief: Belief) -> "Posterior":
        """Return any `belief` as a criterion gets it, with the model of the goal's output alone."""

        def posterior_of(source: Belief, observed: Posterior | None) -> Posterior:
            return cls(
                model=source.marginal,
                known=source.known,
                loss=source.loss,
                feasible=source.ranking.isfinite(),
                stream=source.stream,
                draw_candidates=belief.draw_candidates,
                sign=belief.sign,
                step=belief.step,
                free=belief.free,
                _observed=observed,
                _space=belief.space,
            )

        if belief.observed is belief:
            return posterior_of(belief, observed=None)
        return posterior_of(belief, observed=posterior_of(belief.observed, observed=None))

    @property
    def marginal(self) -> Model:
        """The `model`."""
        return self.model

    @property
    def space(self) -> Cube:  # type: ignore[override]
        """The inputs whose unit cube it is of."""
        return self._space or UnitCube(self.known.shape[-1])

    @property
    def observed(self) -> "Posterior":
        """The belief from the samples alone."""
        return self._observed or self

    @property
    def candidates(self) -> Tensor:
        """Points [b, c, d] where the minimum may lie: the best known ones, and random ones."""
        return self.likely_minima

    def condition(self, x: Tensor, y: Tensor) -> "Posterior":
        """Return the belief after the losses `y` [..., b, q] are seen at `x` [..., b, q, d].

        Leading dimensions are alternatives, and come first in all that it then predicts.
        """
        model = self.model.condition(x, self.sign * y)
        known = torch.cat([part.expand(*model.batch_shape, -1, -1) for part in (self.known, x)], -2)
        feasible = torch.nn.functional.pad(self.feasible, (0, x.shape[-2]), value=True)
        loss = self.sign * model.moments(known).mean
        return replace(self, model=model, known=known, loss=loss, feasible=feasible, _observed=None)
