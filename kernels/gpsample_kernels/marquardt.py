"""Levenberg-Marquardt in the unit cube, from many starts at once.

Each round tries several dampings in one batch, and takes the best. The letters are b seeds,
m starts, c dampings and d inputs.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels import damped_newton
from gpsample_kernels.distances import take_rows
from gpsample_kernels.transfers import constant

# A damping is relative to the norm of the Hessian.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-14
_MOST_DAMPING = 1e6
_FACTORS = (0.003, 0.1, 1, 10, 300)  # of the last damping, which each round tries together
_FACTOR_AFTER_FAILURE = 1e3


def minimize(
    value: Callable[[Tensor], Tensor],
    linearised: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    x: Tensor,
    rounds: int,
    tangent: Tensor | None = None,
) -> Tensor:
    """Return the points [b, m, d] after so many `rounds` downhill from `x`.

    Args:
        value: Maps points [b, m, c, d] to the loss [b, m, c].
        linearised: Maps points [b, m, d] to the loss, half its gradient, and half its Gauss-Newton
            Hessian.
        tangent: A projector [b, d, d] onto the directions in which the points may move.
    """
    damping = torch.full_like(x[..., :1], _FIRST_DAMPING)
    factors = constant(_FACTORS, x)
    for _ in range(rounds):
        loss, gradient, hessian = linearised(x)
        dampings = damping * factors
        trials = _trials(x, gradient, hessian, dampings, tangent)
        least, best = value(trials).nan_to_num(torch.inf).min(-1, keepdim=True)
        is_better = least < loss[..., None]
        x = take_rows(trials, best)[..., 0, :].where(is_better, x)
        damping = dampings.gather(-1, best).where(is_better, _FACTOR_AFTER_FAILURE * damping)
        damping = damping.clamp(_LEAST_DAMPING, _MOST_DAMPING)
    return x


def _trials(
    x: Tensor, gradient: Tensor, hessian: Tensor, dampings: Tensor, tangent: Tensor | None
) -> Tensor:
    """The points [b, m, c, d] after the step (H + λ‖H‖I)⁻¹g, for each of the `dampings` λ.

    One eigendecomposition would serve every λ, but CUDA takes those one by one beyond 32 inputs.
    """
    if tangent is not None:
        gradient = gradient @ tangent
        hessian = tangent[:, None] @ hessian @ tangent[:, None]
    is_held = ((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0))
    free = ~is_held
    hessian = damped_newton.restricted(hessian, free).nan_to_num(0, 0, 0)
    norm = hessian.square().sum((-2, -1)).sqrt()
    ridges = dampings * norm[..., None] + 1e-300

    steps = damped_newton.descent(
        curvature=hessian[..., None, :, :].expand(*ridges.shape, -1, -1).clone(),
        gradient=(gradient * free)[..., None, :].expand(*ridges.shape, -1),
        damping=ridges[..., None],
    ).nan_to_num(0, 0, 0)
    if tangent is not None:
        steps = steps @ tangent[:, None]
    return (x[..., None, :] - steps).clamp(0, 1)
