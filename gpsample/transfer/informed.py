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
from gpsample.engine.models.units import as_model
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
        """Return the sources' models of the outputs `names`, or None if they have none of those.

        They are fitted only once.
        """
        key = (tuple(names), device)
        if key not in self._models:
            with computing():
                self._models[key] = SourceModels.fit(self.sources, self.space, names, device)
        return self._models[key]

    def trust(self, data: Dataset) -> tuple[SourceModels, Trust] | None:
        """Return the sources' models, and how far the runs in `data` bear out each.

        The result is None if there are no runs, or no source has any of their outputs.
        """
        models = self.models(data.names, data.x.device)
        if models is None or data.x.shape[1] == 0:
            return None
        x = data.x[0]
        y = data.outputs[[data.names.index(output) for _, output in models.pairs], 0]
        with computing():
            widths = self.space.widths(y) if data.widths is None else data.widths[0]
            # Along an axis that neither has varied, a source would make the model too sure.
            has_unvaried_axis = (unmoved_axes(x, widths) & ~models.has[:, 0]).any(-1)
            y = y.masked_fill(has_unvaried_axis[:, None], torch.nan)
            return models, trust_in(models, x, y, ~self.space.is_choice(y))

    def learn(self, data: Dataset, hints: Hints) -> Model:
        if hints.optimize and data.x.shape[1] <= _UNSETTLED:
            hints = hints._replace(restart=True)
        mean = self._prior_mean(data)
        if mean is None:
            return self.inner.learn(data, hints)
        if hints.focus is not None:
            hints = hints._replace(focus=_without_warps(hints.focus, data, mean.models))
        offsets = mean(data.x)
        residuals = as_model(self.inner.learn(replace(data, outputs=data.outputs - offsets), hints))
        latent = WithPrior(residuals.in_cube.latent, mean=mean, offsets=offsets, fitted=residuals)
        return latent if residuals.warp is None else Warped(latent, residuals.warp)

    def check_gradients(self) -> None:
        raise InputError("Gradients cannot be used together with related studies.")

    def check_levels(self, with_gradients: bool = False) -> None:
        raise InputError("A Fidelity cannot be used together with related studies.")

    def _prior_mean(self, data: Dataset) -> "PriorMean | None":
        """The mean [k, 1] that the trusted sources give the outputs; None if none is trusted."""
        assessed = self.trust(data)
        if assessed is None:
            return None
        models, trust = assessed
        used = trust.used.nonzero()[:, 0].tolist()
        if not used:
            return None
        models = models.only(used)
        is_of_output = data.x.new_tensor(
            [[output == name for _, output in models.pairs] for name in data.names]
        )
        weights = is_of_output * trust.weights[used]
        return PriorMean(models, shifts=trust.shift[used], weights=weights[:, None])


@dataclass(frozen=True, eq=False)
class PriorMean:
    """Σ weight·source(x + shift) over p pairs, with `shifts` [p, a] and `weights` [..., p]."""

    models: SourceModels
    shifts: Tensor
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Return the mean [..., m] at `x` [..., m, a]."""
        shifted = x.reshape(-1, x.shape[-1]) + self.shifts[:, None]
        by_pair = self.models(shifted).T.unflatten(0, x.shape[:-1])
        return (by_pair * self.weights[..., None, :]).sum(-1)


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
        residuals = self.inner.branched
        if residuals is None:
            return None
        first = replace(self, inner=residuals.first)
        second = replace(self, inner=residuals.second)
        return Branched(first, second, residuals.border)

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
        return type(self)(
            inner=self.inner[index],
            mean=replace(self.mean, weights=self.mean.weights[index]),
            offsets=self.offsets[index],
            fitted=self.fitted[index],
        )


def _without_warps(focus: Focus, data: Dataset, models: SourceModels) -> Focus:
    """The `focus` with NaN, which forbids a warp, for each output that the `models` inform."""
    informed = {output for _, output in models.pairs}
    is_informed = torch.tensor([name in informed for name in data.names], device=data.x.device)
    return Focus(*(end.masked_fill(is_informed[:, None, None], torch.nan) for end in focus))
