"""A Kriging model as a torch module, to be trained, moved, compiled or exported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from gpsample.core.arrays import detached
from gpsample.engine.gp.kernels.families import Kernel


class KrigingModule(nn.Module):
    """`module(x)` gives the mean and std [..., m] at `x` [..., m, d], as `predict` does.

    If it is trainable, its parameters are `log_lengthscale` and any others of the kernel,
    `log_nugget` and `log_process_std`, and each call factorises anew. A study's lengthscales are
    those of its unit cube, and σ is that of the warped output. The samples are buffers. These stay
    float64 whatever it is cast to, as does the work, and the results take the dtype of `x`.
    """

    def __init__(self, model: Any, trainable: bool) -> None:
        super().__init__()
        model, self.trainable = replace(detached(model), home=None), trainable
        self._window = model.window
        self._places: dict[str, list[int]] = {}
        if trainable:
            self._places = model.family.trainable(model.theta.shape[-1], model.samples.x.shape[-1])
            for name, places in self._places.items():
                self.register_parameter(name, nn.Parameter(model.theta[..., places].clone()))
            self.log_nugget = nn.Parameter(model.nugget.clamp_min(1e-300).log())
            self.log_process_std = nn.Parameter(model.process.sigma.log())
            self.register_buffer("level", model.level)
            model = replace(model, solution=None, nugget=None, variance=None, jitter=None)
        self._template = model
        _mapped(self._keep, model, "")

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and std."""
        mean, std = self.model().predict(x)
        return mean.to(x.dtype), std.to(x.dtype)

    def log_likelihood(self) -> Tensor:
        """The log-likelihood [...] of the samples at the present hyperparameters."""
        return self.model().log_likelihood

    def model(self) -> Any:
        """The `KrigingModel` with the present hyperparameters, and differentiable in them."""
        model = _mapped(lambda name, _: getattr(self, name), self._template, "")
        if not self.trainable:
            return model
        theta, sigma = model.theta, self.log_process_std.double().exp()
        for name, places in self._places.items():
            index = torch.tensor(places, dtype=torch.long, device=theta.device)
            theta = theta.index_copy(-1, index, getattr(self, name).double())
        samples = replace(model.samples, sigma=sigma)
        found = {"theta": theta, "nugget": self.log_nugget.double().exp(), "samples": samples}
        model = replace(model, variance=(sigma / samples.scale[..., 0]).square(), **found)
        return model.refactorised(self._window, self.level)

    def _keep(self, name: str, tensor: Tensor) -> Tensor:
        self.register_buffer(name, tensor.clone())
        return tensor

    def _apply(self, change: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the buffers, but never round them: Kriging's weights would lose all their digits."""

        def moved(tensor: Tensor) -> Tensor:
            new = change(tensor)
            rounded = new.dtype != tensor.dtype and any(tensor is own for own in self.buffers())
            return tensor.to(new.device) if rounded else new

        return super()._apply(moved, recurse)


def _mapped(function: Callable[[str, Tensor], Tensor], value: Any, name: str) -> Any:
    """`value` with each tensor replaced by `function`(its path, itself)."""
    if isinstance(value, Tensor):
        return function(name[:-1], value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        keys = [*value._fields]
    elif hasattr(value, "__dataclass_fields__") and not isinstance(value, Kernel):
        keys = [*value.__dataclass_fields__]
    else:
        return value
    return type(value)(*[_mapped(function, getattr(value, key), f"{name}{key}_") for key in keys])
