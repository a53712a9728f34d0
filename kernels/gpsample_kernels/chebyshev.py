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
    """Each input's order [t, d] in the terms up to a total `degree`, the lower degrees first."""
    picks = (itertools.combinations_with_replacement(range(dim), k) for k in range(degree + 1))
    rows = [np.bincount(np.array(pick, int), minlength=dim) for pick in itertools.chain(*picks)]
    return torch.tensor(np.array(rows), device=device)


def terms(x: Tensor, orders: Tensor) -> Tensor:
    """The terms [..., m, t] at `x` [..., m, d]."""
    each = [torch.ones_like(x), x]
    while len(each) <= orders.max():
        each.append(2 * x * each[-1] - each[-2])
    table, product = torch.stack(each, -1), x.new_ones(())
    for values, order in zip(table.unbind(-2), orders.T, strict=True):
        product = product * values[..., order]
    return product


def exceeds(coefficients: Tensor, orders: Tensor, floor: float) -> bool:
    """Whether the polynomial is proved to stay above `floor` on the whole box.

    It lies between its least and its largest Bernstein coefficient, and those close in on it as the
    box is halved. A proof that would take too many boxes counts as failed.
    """
    if coefficients[0] - coefficients[1:].abs().sum() > floor:
        return True
    degree, dim = int(orders.max()), orders.shape[-1]
    if (degree + 1) ** dim > _MOST_NUMBERS:
        return False
    to_bernstein, halves = (coefficients.new_tensor(table) for table in _tables(degree))
    boxes = coefficients.new_zeros([degree + 1] * dim).index_put((*orders.T,), coefficients)[None]
    for _ in range(dim):  # each step takes the last axis, and makes it the first
        boxes = (boxes @ to_bernstein).movedim(-1, 1)
    for _ in range(_MOST_HALVINGS * dim):
        boxes = boxes[boxes.flatten(1).amin(1) <= floor]
        corners = boxes[(slice(None), *[slice(None, None, degree)] * dim)]  # values that it takes
        if len(boxes) == 0 or (corners <= floor).any() or boxes.numel() > _MOST_NUMBERS:
            break
        boxes = torch.cat([boxes @ half for half in halves]).movedim(-1, 1)
    return len(boxes) == 0


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that take a row of coefficients to Bernstein's, and those to each half's."""
    k, nodes = np.arange(degree + 1), np.polynomial.chebyshev.chebpts2(degree + 1)
    share = (nodes[:, None] + 1) / 2
    bernstein = np.array([math.comb(degree, i) for i in k]) * share**k * (1 - share) ** k[::-1]
    change = np.linalg.solve(bernstein, np.polynomial.chebyshev.chebvander(nodes, degree)).T
    left = np.array([[math.comb(i, j) / 2**i for i in k.tolist()] for j in k.tolist()])
    return change, np.stack([left, left[::-1, ::-1]])
