"""Any gpytorch kernel as a family of correlation functions."""

import copy
import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.gp.kernels.families import Box, Kernel, Radial
from gpsample_kernels.chunks import common_shape
from gpsample_kernels.profiles import gaussian

_RANGE = 10.0  # how far a parameter may move from its initial value, in logarithms if positive


class _Call(torch.nn.Module):
    """Evaluates the kernel while `functional_call` has its parameters swapped, not lazily after."""

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        with gpytorch.settings.trace_mode(True):  # its own fast passes are of first order only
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


class GpytorchKernel(Kernel):
    """A private copy of a kernel, which sees the inputs in their own units.

    `theta` holds its trainable parameters: the logarithm of a positive one, so that their sizes
    do not matter to the optimiser, and gpytorch's raw value of any other.
    """

    def __init__(self, kernel: Any, x: Tensor) -> None:
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise InputError(f"kernel must be a name or a gpytorch kernel, not {kernel!r}.")
        if kernel.batch_shape:
            raise InputError("kernel must have no batch_shape; batches come from x and y.")
        self._call = _Call(copy.deepcopy(kernel).to(x))
        named = self._call.kernel.named_parameters_and_constraints()
        self._free = {k: (raw.detach(), bound) for k, raw, bound in named if raw.requires_grad}
        self._call.requires_grad_(False)
        for _, _, prior, *_ in self._call.kernel.named_priors():
            prior._validate_args = False  # a trial step may leave its support
        self._batches = self._can_batch(x.reshape(-1, x.shape[-1])[:3])

    def __call__(self, a: Tensor, b: Tensor, theta: Tensor, exact: bool = False) -> Tensor:
        return self._evaluate(a, b, theta, diag=False)

    def diagonal(self, a: Tensor, theta: Tensor) -> Tensor:
        return self._evaluate(a, a, theta, diag=True)

    @property
    def log_prior(self) -> Callable[[Tensor], Tensor] | None:
        return self._log_prior if [*self._call.kernel.named_priors()] else None

    def _log_prior(self, theta: Tensor) -> Tensor:
        """The kernel's own priors, one entry at a time since they need not broadcast."""
        self._set_batch(torch.Size())
        priors = _Priors(self._call.kernel)
        each = [torch.func.functional_call(priors, self._raw(row), ()) for row in theta]
        return torch.stack(each) + 0 * theta.sum(-1)  # they may all be on fixed parameters

    def trainable(self, size: int, dim: int) -> dict[str, list[int]]:
        return {"kernel": [*range(size)]}

    def names(self, theta: Tensor) -> list[str]:
        return [type(self._call.kernel).__name__] * theta.shape[:-1].numel()

    def shape(self, dim: int) -> tuple[int, ...]:
        return self.box(ones := torch.ones(dim, dtype=torch.float64, device="cpu"), ones).low.shape

    def box(self, span: Tensor, centre: Tensor) -> Box:
        lengths = Radial("", gaussian).box(span, centre)
        pooled = Box(*(field.mean(-1, keepdim=True) for field in lengths))
        priors = {name for name, *_ in self._call.kernel.named_priors()}
        parts = [Box(*(field[..., :0] for field in lengths))]
        for name, (raw, constraint) in self._free.items():
            if name.endswith("raw_lengthscale") and _is_positive(constraint):
                like = lengths if raw.numel() == span.shape[-1] else pooled
                if name.replace("raw_", "") + "_prior" in priors:  # in place of ours
                    like = like._replace(precision=0 * like.precision, low=like.low - _RANGE / 2)
                parts.append(Box(*(f.expand(*f.shape[:-1], raw.numel()) for f in like)))
                continue
            initial = constraint.transform(raw).log() if _is_positive(constraint) else raw
            zero = span.new_zeros(*span.shape[:-1], 1, raw.numel())
            start = zero + initial.flatten()
            parts.append(Box(start, start - _RANGE, start + _RANGE, zero, zero))
        return Box(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))

    def lengths_of(self, inputs: Tensor, box: Box) -> Tensor:
        # A lengthscale that inputs share is learnt from those that have moved.
        parts = [inputs[..., :0]]
        for name, (raw, constraint) in self._free.items():
            is_length = name.endswith("raw_lengthscale") and _is_positive(constraint)
            one_each = is_length and raw.numel() == inputs.shape[-1]
            parts.append(inputs if one_each else inputs.new_zeros(*inputs.shape[:-1], raw.numel()))
        return super().lengths_of(torch.cat(parts, -1), box)

    def parameters(self, theta: Tensor, dim: int) -> dict[str, Tensor]:
        fitted, values = self._raw(theta), {}
        for name, raw, constraint in self._call.kernel.named_parameters_and_constraints():
            raw = fitted.get(f"kernel.{name}", raw.expand(theta.shape[:-1] + raw.shape))
            value = raw if constraint is None else constraint.transform(raw)
            values[name.replace("raw_", "")] = value.reshape(*theta.shape[:-1], -1)
        found = [v for name, v in values.items() if name.endswith("lengthscale")]
        single = len(found) == 1 and found[0].shape[-1] in (1, dim)
        lengthscale = found[0] if single else theta.new_tensor(math.nan)
        return values | {"lengthscale": lengthscale.expand(*theta.shape[:-1], dim)}

    def _raw(self, theta: Tensor) -> dict[str, Tensor]:
        values, start = {}, 0
        for name, (raw, constraint) in self._free.items():
            value = theta[..., start : start + raw.numel()].reshape(theta.shape[:-1] + raw.shape)
            positive = _is_positive(constraint)
            raw = constraint.inverse_transform(value.exp()) if positive else value
            values[f"kernel.{name}"] = raw
            start += raw.numel()
        return values

    def _evaluate(self, a: Tensor, b: Tensor, theta: Tensor, diag: bool) -> Tensor:
        batch = common_shape(a.shape[:-2], b.shape[:-2], theta.shape[:-1])
        a, b = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (a, b))
        theta = theta.expand(*batch, -1).reshape(len(a), theta.shape[-1])
        if self._batches:
            result = self._at_once(a, b, theta, diag)
        else:
            entries = zip(a, b, theta, strict=True)
            result = torch.stack([self._at_once(*entry, diag) for entry in entries])
        return result.reshape(*batch, *result.shape[1:])

    def _at_once(self, a: Tensor, b: Tensor, theta: Tensor, diag: bool) -> Tensor:
        self._set_batch(batch := theta.shape[:-1])
        values = {name: p.expand(batch + p.shape) for name, p in self._call.named_parameters()}
        return torch.func.functional_call(self._call, values | self._raw(theta), (a, b, diag))

    def _set_batch(self, batch: torch.Size) -> None:
        for module in self._call.modules():
            if isinstance(module, gpytorch.kernels.Kernel):
                module.batch_shape = batch

    def _can_batch(self, x: Tensor) -> bool:
        """Whether the kernel broadcasts over batched parameters; a user's own often does not."""
        centre = self.box(x.new_ones(x.shape[-1]), x[0]).centre[0]
        theta, pair = torch.stack([centre, centre + 0.1]), x.expand(2, -1, -1)
        alone = self._at_once(x, x, theta[1], diag=False)
        try:
            together = self._at_once(pair, pair, theta, diag=False)
        except (RuntimeError, ValueError):
            return False
        return together.shape == (2, *alone.shape) and torch.allclose(together[1], alone)


def _is_positive(constraint: Any) -> bool:
    return isinstance(constraint, gpytorch.constraints.Positive) and constraint.enforced
