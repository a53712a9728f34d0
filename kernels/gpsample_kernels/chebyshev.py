"""Polynomials on [−1, 1]ᵈ in products of Chebyshev polynomials, and proofs of their sign."""

import itertools
import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

_MOST_NUMBERS = 2**21  # in the boxes of one proof
_MOST_HALVINGS = 12  # of each axis


def orders(degree: int, dim: int, device: torch.device) -> Tensor:
    """Return each input's order [t, d] in the terms up to a total `degree`, the lowest first."""
    rows = [
        np.bincount(np.array(inputs, int), minlength=dim)
        for total in range(degree + 1)
        for inputs in itertools.combinations_with_replacement(range(dim), total)
    ]
    return torch.tensor(np.array(rows), device=device)


def terms(x: Tensor, orders: Tensor) -> Tensor:
    """Return the terms [..., m, t] of these `orders` [t, d] at `x` [..., m, d]."""
    polynomials = [torch.ones_like(x), x]
    while len(polynomials) <= orders.max():
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    by_input = torch.stack(polynomials, -1).unbind(-2)
    product = x.new_ones(())
    for values, order in zip(by_input, orders.T, strict=True):
        product = product * values[..., order]
    return product


def exceeds(coefficients: Tensor, orders: Tensor, floor: float) -> bool:
    """Return whether the polynomial is proved to stay above `floor` on the whole box.

    It lies between its least and its largest Bernstein coefficient, and those close in on it as the
    box is halved. A proof that would take too many boxes counts as failed.
    """
    if coefficients[0] - coefficients[1:].abs().sum() > floor:
        return True
    degree = int(orders.max())
    dim = orders.shape[-1]
    if (degree + 1) ** dim > _MOST_NUMBERS:
        return False
    to_bernstein, to_halves = (coefficients.new_tensor(table) for table in _tables(degree))

    # Each product below acts on the last axis, and then makes that the first.
    dense = coefficients.new_zeros([degree + 1] * dim).index_put(tuple(orders.T), coefficients)
    boxes = dense[None]
    for _ in range(dim):
        boxes = (boxes @ to_bernstein).movedim(-1, 1)
    at_corners = (slice(None),) + (slice(None, None, degree),) * dim
    for _ in range(_MOST_HALVINGS * dim):
        boxes = boxes[boxes.flatten(1).amin(1) <= floor]  # those that are still unproved
        if len(boxes) == 0:
            return True
        # The coefficient at a corner is the polynomial's value there.
        if (boxes[at_corners] <= floor).any() or boxes.numel() > _MOST_NUMBERS:
            return False
        boxes = torch.cat([boxes @ to_half for to_half in to_halves]).movedim(-1, 1)
    return False


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that take a row of coefficients to Bernstein's, and those to each half's."""
    powers = np.arange(degree + 1)
    nodes = np.polynomial.chebyshev.chebpts2(degree + 1)
    share = (nodes[:, None] + 1) / 2
    binomials = np.array([math.comb(degree, power) for power in powers])
    bernstein = binomials * share**powers * (1 - share) ** powers[::-1]
    to_bernstein = np.linalg.solve(bernstein, np.polynomial.chebyshev.chebvander(nodes, degree)).T

    indices = range(degree + 1)
    to_left = np.array([[math.comb(i, j) / 2**i for i in indices] for j in indices])
    return to_bernstein, np.stack([to_left, to_left[::-1, ::-1]])
