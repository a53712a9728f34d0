"""Any surrogate, with the related studies that have earned trust as its prior mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import Delegate, InputError, Prediction, computing
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.spread import unmoved_axes
from gpsample.engine.gp.jumps.branched import Branched
from gpsample.engine.models.model import Model, Wrapper
from gpsample.engine.models.surrogate import Hints, Surrogate, WrappingSurrogate
from gpsample.engine.models.warped import Warped
from gpsample.engine.models.warps import Focus
from gpsample.space.space import Space
from gpsample.transfer.sources import Source, SourceModels
from gpsample.transfer.trust import Trust, trust_in

_UNSETTLED = 20  # runs, up to which trust changes so much that each fit starts afresh


@dataclass(frozen=True, eq=False)
class Informed(WrappingSurrogate):
    """The `inner` surrogate learns what the `sources` leave of each output, for a single seed.

    An output that trusts none is modelled as if there were none. One that does is not warped.
    """

    inner: Surrogate
    sources: Sequence[Source]
    space: Space
    _models: dict[Any, SourceModels | None] = field(default_factory=dict, init=False)

    def models(self, names: Sequence[str], device: torch.device) -> SourceModels | None:
        """Those of the sources for these outputs, which are fitted only once."""
        if (key := (*names, device)) not in self._models:
            with computing():
                self._models[key] = SourceModels.fit(self.sources, self.space, names, device)
        return self._models[key]

    def trust(self, data: Dataset) -> tuple[SourceModels, Trust] | None:
        """How far the `data` bear out each source; None if none has any of their outputs."""
        if (models := self.models(data.names, data.x.device)) is None or not data.x.shape[1]:
            return None
        y = data.outputs[[data.names.index(name) for _, name in models.pairs], 0]
        with computing():
            widths = self.space.widths(y) if data.widths is None else data.widths[0]
            # Along an axis that neither has varied, a source would leave too little doubt.
            blind = (unmoved_axes(data.x[0], widths) & ~models.has[:, 0]).any(-1)
            y = y.masked_fill(blind[:, None], torch.nan)
            return models, trust_in(models, data.x[0], y, ~self.space.is_choice(y))

    def learn(self, data: Dataset, hints: Hints) -> Model:
        found, early = self.trust(data), data.x.shape[1] <= _UNSETTLED
        hints = hints._replace(restart=True) if early and hints.optimize else hints
        if found is None or not (used := found[1].used.nonzero()[:, 0].tolist()):
            return self.inner.learn(data, hints)
        models, trust = found[0].only(used), found[1]
        whose = data.x.new_tensor([[k == name for _, k in models.pairs] for name in data.names])
        mean = PriorMean(models, trust.shift[used], (whose * trust.weights[used])[:, None])
        if hints.focus is not None:
            informed = whose.any(-1)[:, None, None]
            hints = hints._replace(
                focus=Focus(*(f.masked_fill(informed, torch.nan) for f in hints.focus))
            )
        offsets = mean(data.x)
        model = self.inner.learn(replace(data, outputs=data.outputs - offsets), hints)
        latent = WithPrior(model.in_cube.latent, mean, offsets, model)
        return latent if model.warp is None else Warped(latent, model.warp)

    def check_gradients(self) -> None:
        raise InputError("Gradients cannot be used together with related studies.")

    def check_levels(self, with_gradients: bool = False) -> None:
        raise InputError("A Fidelity cannot be used together with related studies.")


@dataclass(frozen=True, eq=False)
class PriorMean:
    """Σ weight·source(x + shift), with `shifts` [p, a] and `weights` [..., p]."""

    models: SourceModels
    shifts: Tensor
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """[..., m] at `x` [..., m, a]."""
        values = self.models(x.reshape(-1, x.shape[-1]) + self.shifts[:, None])
        return (values.T.unflatten(0, x.shape[:-1]) * self.weights[..., None, :]).sum(-1)


@dataclass(frozen=True, eq=False)
class WithPrior(Wrapper):
    """A known `mean` plus the `inner` model. `offsets` [..., n] is that mean at the samples.

    The hyperparameters are those of the residuals' model as it was `fitted`.
    """

    inner: Model
    mean: PriorMean
    offsets: Tensor
    fitted: Model

    _inner = Delegate("inner")
    noise_std = _inner.value(Model.noise_std)
    lengthscale = Delegate("fitted").value(Model.lengthscale)
    warm_start = Delegate("fitted").value(Model.warm_start)
    covariance = _inner.method(Model.covariance)
    covariance_with = _inner.method(Model.covariance_with)
    noise_at = _inner.method(Model.noise_at)
    noise_of_results = _inner.method(Model.noise_of_results)

    @property
    def results(self) -> Tensor:
        return self.inner.results + self.offsets

    @property
    def branched(self) -> Branched | None:
        if (residual := self.inner.branched) is None:
            return None
        first = replace(self, inner=residual.first)
        return Branched(first, replace(self, inner=residual.second), residual.border)

    def moments(self, x: Tensor) -> Prediction:
        mean, std = self.inner.moments(x)
        return Prediction(mean + self.mean(x), std)

    def predict_median(self, x: Tensor) -> Tensor:
        return self.inner.predict_median(x) + self.mean(x)

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.inner.predict_mean(x) + self.mean(x)

    def condition(self, x: Tensor, y: Tensor) -> Self:
        offsets = self.mean(x).expand_as(y)
        inner = self.inner.condition(x.expand(*y.shape, -1), y - offsets)
        return replace(self, inner=inner, offsets=torch.cat([self.offsets, offsets], -1))

    def loo(self, *, strict: bool = True, rows: Tensor | None = None) -> Prediction:
        mean, std = self.inner.loo(strict=strict, rows=rows)
        offsets = self.offsets if rows is None else self.offsets.gather(-1, rows.expand_as(mean))
        return Prediction(mean + offsets, std)

    def __getitem__(self, index: Any) -> Self:
        mean = replace(self.mean, weights=self.mean.weights[index])
        return type(self)(self.inner[index], mean, self.offsets[index], self.fitted[index])
