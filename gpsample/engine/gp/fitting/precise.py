"""A fit that ends at the exact optimum, and so is differentiable in its data and its settings."""

from dataclasses import dataclass, fields, replace
from typing import Any, cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.core.arrays import detached, tensors_in
from gpsample.engine.gp.data import Data
from gpsample.engine.gp.fitting.implicit import converged
from gpsample.engine.gp.fitting.loss import Parameters
from gpsample.engine.gp.fitting.optimiser import warm_start
from gpsample.engine.gp.fitting.procedure import Procedure, Start
from gpsample.engine.gp.fitting.search import Search
from gpsample.engine.gp.kernels import FAMILIES, Box
from gpsample.engine.gp.kernels.families import Radial
from gpsample.engine.gp.model import KrigingModel
from gpsample_kernels.autodiff import refusal, tracked, transformed


def differentiated(procedure: Procedure, data: Data) -> list[Tensor]:
    """The tensors among the data and the settings in which a derivative may be asked for."""
    given = *tensors_in(data), procedure.nugget, procedure.log_lengthscale
    return [each for each in given if isinstance(each, Tensor) and tracked(each)]


@dataclass(frozen=True, eq=False)
class Precise(Procedure):
    """Searches on detached data, then builds the model again from the data themselves.

    Attributes:
        least_nugget: An entry with less stays where the search has left it.
    """

    least_nugget: float = 0.0

    def run(self, data: Data, start: Start, optimize: bool, restart: bool) -> KrigingModel:
        """The model of `data` that have one fidelity."""
        if self._all_known(data):
            return self._as_given(data)
        if optimize:
            if transformed():
                raise InputError(
                    "A search for hyperparameters works with torch.autograd, but not under "
                    "torch.func or torch.compile; fix them, or use model.to_module()."
                )
            model = self._rough.run(detached(data), start, optimize, restart)
            if self.window:
                return self._refusing(
                    model, data, "a moving window whose hyperparameters are fitted"
                )
            start, rough = model.warm_start, (model.nugget < self.least_nugget)[..., None, None]
            if rough.all():
                return model
        outputs, family = self._outputs(data, start if self.warp else None), self._family(data)
        assert start is not None
        box, choice = self._box(family, outputs.samples), start.choice
        within = warm_start(start, detached(box))
        optima = box.low.where(box.low == box.high, within if optimize else start.optima)
        if optimize:
            index = choice[..., None, None].expand_as(optima[..., :1, :])
            near, own = optima.gather(-2, index).detach(), Box(*(f.gather(-2, index) for f in box))
            system = outputs.samples.system()
            used = family.narrowed(Parameters.of(near, system).theta)
            search = Search.over(used, self.objective, system, own)
            found = converged(search, near.view_as(search.box.low))
            optima = optima.scatter(-2, index, near.where(rough, found.view_as(near)))
        model = self._factorised(family, outputs, optima, choice)
        varies = outputs.noise_surface is not None
        return self._refusing(model, data, "a fitted surface of the noise") if varies else model

    def run_levels(self, data: Data, count: int, *how: Any) -> KrigingModel:
        """The autoregressive model, whose levels are fitted in turn and so have no one optimum."""
        model = self._rough.run_levels(detached(data), count, *how)
        return self._refusing(model, data, "several fidelities")

    @property
    def _rough(self) -> Procedure:
        return detached(Procedure(*(getattr(self, own.name) for own in fields(Procedure))))

    def _refusing(self, model: KrigingModel, data: Data, what: str) -> KrigingModel:
        """`model`, in which a derivative in the data or the settings raises an error."""
        if not (sources := differentiated(self, data)):
            return model
        error = InputError(f"A fit with {what} cannot be differentiated; detach its arguments.")
        model, zero = detached(model), refusal(error, *sources)
        samples = replace(model.samples, shift=model.samples.shift + zero)
        return replace(
            model, samples=samples, theta=model.theta + zero, variance=model.variance + zero
        )

    def _as_given(self, data: Data) -> KrigingModel:
        """The model whose hyperparameters are `_all_known`."""
        outputs, nugget = self._outputs(data, None), cast(Tensor, self.nugget)[..., None]
        columns = [cast(Tensor, self.log_lengthscale), nugget.detach().clamp_min(1e-300).log()]
        if (sigma := data.known.sigma) is not None:
            columns.insert(1, 2 * (sigma[..., None] / outputs.samples.scale).log())
        choice = torch.zeros_like(outputs.samples.flat, dtype=torch.long)
        return self._factorised(
            self._family(data), outputs, torch.cat(columns, -1)[..., None, :], choice
        )

    def _all_known(self, data: Data) -> bool:
        """Whether the settings leave no hyperparameter to search for."""
        radial = isinstance(self.kernel, str) and isinstance(FAMILIES.get(self.kernel), Radial)
        fixed = isinstance(self.nugget, Tensor) and self.log_lengthscale is not None
        sigma = data.known.sigma
        settled = (
            data.std is None if sigma is None else transformed() or bool(sigma.isfinite().all())
        )
        return radial and fixed and settled and not self.warp and data.derivatives is None
