"""A fit that ends at the exact optimum, and so is differentiable in its data and its settings."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.arrays import detached, tensors_in
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.fitting.fitter import Fitter
from gpsample.engine.gp.fitting.implicit import converged
from gpsample.engine.gp.fitting.objectives import Parameters
from gpsample.engine.gp.fitting.optimiser import variant_index, warm_parameters
from gpsample.engine.gp.fitting.search import HyperparameterSearch
from gpsample.engine.gp.kernels.families import FAMILIES, Radial
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.model import WarmStart
from gpsample_kernels.autodiff import refusal, tracked, transformed


def tracked_tensors(fitter: Fitter, data: Observations) -> list[Tensor]:
    """Return the tensors among the data and the settings in which a derivative may be asked for."""
    given = [*tensors_in(data), fitter.nugget, fitter.log_lengthscale]
    return [value for value in given if isinstance(value, Tensor) and tracked(value)]


@dataclass(frozen=True, eq=False)
class PreciseFitter(Fitter):
    """Searches on detached data, polishes the optimum, and builds the model from the data proper.

    Attributes:
        least_nugget: An entry with a smaller nugget stays where the search has left it.
    """

    least_nugget: float = 0.0

    def run(
        self, data: Observations, start: WarmStart | None, optimize: bool, restart: bool
    ) -> FitRecord:
        """Return the model of `data` that have one fidelity."""
        if self._has_nothing_to_search(data):
            return self._as_given(data)
        if not optimize:
            assert start is not None
            return self._rebuilt(data, start, stays=None)
        if transformed():
            raise InputError(
                "A search for hyperparameters works with torch.autograd, but not under "
                "torch.func or torch.compile; fix them, or use model.to_module()."
            )
        model = self._detached.run(detached(data), start, optimize, restart)
        if self.window:
            what = "a moving window whose hyperparameters are fitted"
            return self._refusing_derivatives(model, data, what)
        stays = model.nugget < self.least_nugget
        return model if stays.all() else self._rebuilt(data, model.warm_start, stays)

    def run_levels(
        self, data: Observations, count: int, start: WarmStart | None, optimize: bool, restart: bool
    ) -> FitRecord:
        """Return the autoregressive model, which is fitted in turn and so has no one optimum."""
        model = self._detached.run_levels(detached(data), count, start, optimize, restart)
        return self._refusing_derivatives(model, data, "several fidelities")

    def _rebuilt(self, data: Observations, start: WarmStart, stays: Tensor | None) -> FitRecord:
        """The model at the optimum next to `start`, with its graph to the data and the settings.

        An entry that `stays` [...] keeps the parameters of `start`. None keeps them in all, and
        even beyond the present bounds.
        """
        prepared = self._preprocess(data, start if self.warp else None)
        family = self._family(data)
        hyperprior = self._hyperprior(family, prepared.samples)
        within_bounds = warm_parameters(start, detached(hyperprior))
        # A fixed parameter comes from its bound, which has the graph to the setting that fixed it.
        is_fixed = hyperprior.low == hyperprior.high
        optima = hyperprior.low.where(is_fixed, start.optima if stays is None else within_bounds)

        if stays is not None:
            index = variant_index(start.choice, optima)
            near = optima.gather(-2, index).detach()
            system = prepared.samples.system
            search = HyperparameterSearch.over(
                family=family.narrowed(Parameters.of(near, system).theta),
                objective=self.objective,
                system=system,
                hyperprior=hyperprior.of_variant(index),
            )
            optimum = converged(search, near.view_as(search.hyperprior.low)).view_as(near)
            optima = optima.scatter(-2, index, near.where(stays[..., None, None], optimum))

        model = self._factorised(family, prepared, optima, start.choice)
        if prepared.noise_surface is None:
            return model
        return self._refusing_derivatives(model, data, "a fitted surface of the noise")

    @property
    def _detached(self) -> Fitter:
        """The ordinary fitter with these settings, whose tensors have no graph."""
        settings = {field.name: getattr(self, field.name) for field in fields(Fitter)}
        return detached(Fitter(**settings))

    def _refusing_derivatives(self, model: FitRecord, data: Observations, what: str) -> FitRecord:
        """`model`, in which a derivative in the data or the settings raises an error."""
        sources = tracked_tensors(self, data)
        if not sources:
            return model
        error = InputError(f"A fit with {what} cannot be differentiated; detach its arguments.")
        zero = refusal(error, *sources)
        model = detached(model)
        return replace(
            model,
            samples=replace(model.samples, shift=model.samples.shift + zero),
            theta=model.theta + zero,
            variance=model.variance + zero,
        )

    def _has_nothing_to_search(self, data: Observations) -> bool:
        """Whether the settings fix every hyperparameter, but perhaps a σ that has a closed form."""
        is_radial = isinstance(self.kernel, str) and isinstance(FAMILIES.get(self.kernel), Radial)
        is_fixed = isinstance(self.nugget, Tensor) and self.log_lengthscale is not None
        if not (is_radial and is_fixed) or self.warp or data.derivatives is not None:
            return False
        sigma = data.known.sigma
        if sigma is None:
            return data.std is None
        return transformed() or bool(sigma.isfinite().all())

    def _as_given(self, data: Observations) -> FitRecord:
        """The model at the hyperparameters that the settings fix."""
        assert isinstance(self.nugget, Tensor) and self.log_lengthscale is not None
        prepared = self._preprocess(data, start=None)
        parts = [self.log_lengthscale]
        if data.known.sigma is not None:
            parts.append(2 * (data.known.sigma[..., None] / prepared.samples.scale).log())
        # The model takes its nugget from the setting, so this one only serves a later warm start.
        parts.append(self.nugget[..., None].detach().clamp_min(1e-300).log())
        optima = torch.cat(parts, -1)[..., None, :]
        choice = torch.zeros_like(prepared.samples.flat, dtype=torch.long)
        return self._factorised(self._family(data), prepared, optima, choice)
