"""Any gpytorch kernel, behind the interface of ours."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.kernels.families import Hyperprior, Kernel, hyperprior_shape
from gpsample_kernels.chunks import common_shape

_RANGE = 10.0  # how far a parameter may move from its initial value, in logarithms if positive


class _Call(torch.nn.Module):
    """Evaluates the kernel while `functional_call` has its parameters swapped, not lazily after."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        with gpytorch.settings.trace_mode(True):  # gpytorch's fast passes are of first order only
            return self.kernel(a, b, diag=diag).to_dense()


class _Priors(torch.nn.Module):
    """Adds up the kernel's log-priors while `functional_call` has its parameters swapped."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self) -> Any:
        priors = self.kernel.named_priors()
        return sum(
            prior.log_prob(value_of(module)).sum() for _, module, prior, value_of, _ in priors
        )


class _Trainable(NamedTuple):
    """One of the kernel's trainable parameters, with its initial raw value."""

    name: str
    raw: Tensor
    constraint: Any

    @property
    def is_positive(self) -> bool:
        constraint = self.constraint
        return isinstance(constraint, gpytorch.constraints.Positive) and constraint.enforced

    @property
    def is_lengthscale(self) -> bool:
        return self.name.endswith("raw_lengthscale") and self.is_positive

    def initial(self) -> Tensor:
        """Return its initial value, flattened, as `theta` holds it."""
        value = self.constraint.transform(self.raw).log() if self.is_positive else self.raw
        return value.flatten()

    def to_raw(self, part: Tensor) -> Tensor:
        """Return gpytorch's raw value for its `part` [..., size] of `theta`."""
        value = part.reshape(part.shape[:-1] + self.raw.shape)
        return self.constraint.inverse_transform(value.exp()) if self.is_positive else value


class GpytorchKernel(Kernel):
    """A private copy of a gpytorch kernel, which is given the inputs unscaled.

    `theta` holds its trainable parameters: the logarithm of a positive one, so that their sizes
    do not matter to the optimiser, and gpytorch's raw value of any other.
    """

    def __init__(self, kernel: Any, x: Tensor) -> None:
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise InputError(f"kernel must be a name or a gpytorch kernel, not {kernel!r}.")
        if kernel.batch_shape:
            raise InputError("kernel must have no batch_shape; batches come from x and y.")
        self._kernel = copy.deepcopy(kernel).to(x)
        self._trainable = [
            _Trainable(name, raw.detach(), constraint)
            for name, raw, constraint in self._kernel.named_parameters_and_constraints()
            if raw.requires_grad
        ]
        self._call = _Call(self._kernel).requires_grad_(False)
        for prior in self._priors().values():
            prior._validate_args = False  # a trial step may leave its support
        few_points = x.reshape(-1, x.shape[-1])[:3]
        self._broadcasts = self._can_batch(few_points)

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return self._evaluate(a, b, theta, diag=False)

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        return self._evaluate(a, a, theta, diag=True)

    def hyperprior(self, span: Tensor, centre: Tensor) -> Hyperprior:
        lengths = super().hyperprior(span, centre)
        parts = [
            Hyperprior(*(field[..., :0] for field in lengths))
        ]  # there may be no parameter at all
        for parameter in self._trainable:
            if parameter.is_lengthscale:
                parts.append(self._lengthscale_hyperprior(parameter, lengths))
            else:
                zero = span.new_zeros(*span.shape[:-1], 1, parameter.raw.numel())
                start = zero + parameter.initial()
                low = start - _RANGE
                high = start + _RANGE
                parts.append(Hyperprior(start, low=low, high=high, precision=zero, is_length=zero))
        return Hyperprior(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))

    def shape(self, dim: int) -> tuple[int, ...]:
        return hyperprior_shape(self, dim)  # a cache would keep every copy of a kernel alive

    def lengths_of(self, inputs: Tensor, hyperprior: Hyperprior) -> Tensor:
        # A lengthscale that inputs share is learnt from those that have moved.
        parts = [inputs[..., :0]]
        for parameter in self._trainable:
            size = parameter.raw.numel()
            is_per_input = parameter.is_lengthscale and size == inputs.shape[-1]
            parts.append(inputs if is_per_input else inputs.new_zeros(*inputs.shape[:-1], size))
        return super().lengths_of(torch.cat(parts, -1), hyperprior)

    @property
    def log_prior(self) -> Callable[[Tensor], Tensor] | None:
        return self._log_prior if self._priors() else None

    def names(self, theta: Tensor) -> list[str]:
        return [type(self._kernel).__name__] * theta.shape[:-1].numel()

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        """Return gpytorch's parameters. The lengthscale is NaN unless the kernel has just one."""
        batch = theta.shape[:-1]
        fitted = self._raw(theta)
        values = {}
        for name, raw, constraint in self._kernel.named_parameters_and_constraints():
            raw = fitted.get(f"kernel.{name}", raw.expand(batch + raw.shape))
            value = raw if constraint is None else constraint.transform(raw)
            values[name.replace("raw_", "")] = value.reshape(*batch, -1)
        lengthscales = [value for name, value in values.items() if name.endswith("lengthscale")]
        if len(lengthscales) == 1 and lengthscales[0].shape[-1] in (1, dim):
            lengthscale = lengthscales[0]
        else:
            lengthscale = theta.new_tensor(math.nan)
        return values | {"lengthscale": lengthscale.expand(*batch, dim)}

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        return {"kernel": list(range(size))}

    def _priors(self) -> dict[str, Any]:
        return {name: prior for name, _, prior, _, _ in self._kernel.named_priors()}

    def _log_prior(self, theta: Tensor) -> Tensor:
        """The kernel's priors, one entry at a time since they need not broadcast."""
        self._set_batch(torch.Size())
        priors = _Priors(self._kernel)
        by_entry = [torch.func.functional_call(priors, self._raw(row), ()) for row in theta]
        return torch.stack(by_entry) + 0 * theta.sum(-1)  # they may all be on fixed parameters

    def _lengthscale_hyperprior(self, parameter: _Trainable, lengths: Hyperprior) -> Hyperprior:
        """The hyperprior of a lengthscale, from that of one for each input."""
        size = parameter.raw.numel()
        if size != lengths.centre.shape[-1]:
            lengths = Hyperprior(*(field.mean(-1, keepdim=True) for field in lengths))
        if parameter.name.replace("raw_", "") + "_prior" in self._priors():  # in place of ours
            lengths = lengths._replace(
                precision=0 * lengths.precision, low=lengths.low - _RANGE / 2
            )
        return Hyperprior(*(field.expand(*field.shape[:-1], size) for field in lengths))

    def _raw(self, theta: Tensor) -> dict[str, Tensor]:
        """gpytorch's raw parameters for `theta`, by their names in `_Call` and `_Priors`."""
        values = {}
        start = 0
        for parameter in self._trainable:
            stop = start + parameter.raw.numel()
            values[f"kernel.{parameter.name}"] = parameter.to_raw(theta[..., start:stop])
            start = stop
        return values

    def _evaluate(self, a: Tensor, b: Tensor, theta: Tensor, diag: bool) -> Tensor:
        """The kernel's values for any batch shape, which gpytorch gets as one dimension."""
        batch = common_shape(a.shape[:-2], b.shape[:-2], theta.shape[:-1])
        a = a.expand(*batch, -1, -1).reshape(-1, *a.shape[-2:])
        b = b.expand(*batch, -1, -1).reshape(-1, *b.shape[-2:])
        theta = theta.expand(*batch, -1).reshape(len(a), theta.shape[-1])
        if self._broadcasts:
            result = self._at_once(a, b, theta, diag)
        else:
            entries = zip(a, b, theta, strict=True)
            result = torch.stack([self._at_once(*entry, diag=diag) for entry in entries])
        return result.reshape(*batch, *result.shape[1:])

    def _at_once(self, a: Tensor, b: Tensor, theta: Tensor, diag: bool) -> Tensor:
        batch = theta.shape[:-1]
        self._set_batch(batch)
        initial = {
            name: raw.expand(batch + raw.shape) for name, raw in self._call.named_parameters()
        }
        return torch.func.functional_call(self._call, initial | self._raw(theta), (a, b, diag))

    def _set_batch(self, batch: torch.Size) -> None:
        for module in self._call.modules():
            if isinstance(module, gpytorch.kernels.Kernel):
                module.batch_shape = batch

    def _can_batch(self, x: Tensor) -> bool:
        """Whether the kernel broadcasts over batched parameters, which a user's often does not."""
        centre = self.hyperprior(span=x.new_ones(x.shape[-1]), centre=x[0]).centre[0]
        theta = torch.stack([centre, centre + 0.1])
        alone = self._at_once(x, x, theta[1], diag=False)
        pair = x.expand(2, -1, -1)
        try:
            together = self._at_once(pair, pair, theta, diag=False)
        except (RuntimeError, ValueError):
            return False
        return together.shape == (2, *alone.shape) and torch.allclose(together[1], alone)
