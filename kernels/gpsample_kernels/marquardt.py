"""Levenberg-Marquardt in the unit cube, from many starts at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.distances import take_rows
from gpsample_kernels.transfers import constant

_FACTORS = 0.003, 0.1, 1, 10, 300  # of the last damping, which each round tries together


def minimize(
    value: Callable[[Tensor], Tensor],
    linearised: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    x: Tensor,
    rounds: int,
    tangent: Tensor | None = None,
) -> Tensor:
    """The points [b, m, d] after so many `rounds` downhill from `x`.

    Args:
        value: Maps [b, m, c, d] to the loss [b, m, c].
        linearised: Maps [b, m, d] to the loss, half its gradient, and half its Gauss-Newton
            Hessian.
        tangent: [b, d, d], a projector onto the directions in which the points may move.
    """
    damping, factors = torch.full_like(x[..., :1], 1e-3), constant(_FACTORS, x)
    for _ in range(rounds):
        loss, gradient, hessian = linearised(x)
        if tangent is not None:
            gradient, hessian = gradient @ tangent, tangent[:, None] @ hessian @ tangent[:, None]
        free = ~(((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0)))
        hessian = (hessian * (free[..., None] & free[..., None, :])).nan_to_num(0, 0, 0)
        tried = damping * factors
        steps = _damped_steps(hessian, gradient * free, tried)
        steps = steps if tangent is None else steps @ tangent[:, None]
        trials = (x[..., None, :] - steps).clamp(0, 1)
        least, best = value(trials).nan_to_num(torch.inf).min(-1, keepdim=True)
        better = least < loss[..., None]
        x = take_rows(trials, best)[..., 0, :].where(better, x)
        damping = tried.gather(-1, best).where(better, 1e3 * damping).clamp(1e-14, 1e6)
    return x


def _damped_steps(hessian: Tensor, gradient: Tensor, damping: Tensor) -> Tensor:
    """(H + λ‖H‖I)⁻¹g [..., c, d] for each `damping` λ [..., c].

    One eigendecomposition would serve every λ, but CUDA takes those one by one beyond 32 inputs.
    """
    size = hessian.square().sum((-2, -1)).sqrt()
    ridge = damping * size[..., None] + 1e-300
    identity = torch.eye(hessian.shape[-1], dtype=hessian.dtype, device=hessian.device)
    damped = hessian[..., None, :, :] + ridge[..., None, None] * identity
    slopes = gradient[..., None, :].expand(damped.shape[:-1])
    return linalg.solve_positive(damped, slopes).nan_to_num(0, 0, 0)
