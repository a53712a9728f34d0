"""Linear equalities that every row of a table obeys, such as the parts of a mixture adding to 1."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpsample.space.formulas import quoted

Array = NDArray[Any]
_SPARE_ROWS = 3  # beyond the number of coefficients, or chance would give relations too
_MOST_ERROR = 0.05  # of the std of the largest term, or coarse digits would explain anything
_MOST_INPUTS, _ROUNDS = 200, 30


def relations(x: pd.DataFrame) -> list[str]:
    """Each equality that holds among the columns of `x` to their last digit, as a rule's text."""
    x = x.loc[:, x.nunique() > 1].drop_duplicates()
    if x.shape[1] > _MOST_INPUTS:
        return []
    if len(x) < x.shape[1] + _SPARE_ROWS:
        parts, total = _mixture(x)
        if parts:
            return [_text(parts, np.ones(len(parts)), total), *relations(x.drop(columns=parts))]
    values, found, independent = x.to_numpy(float), [], list[int]()
    for column in range(x.shape[1]):
        columns = [*independent, column]
        if len(x) < len(columns) + _SPARE_ROWS or relation_among(values[:, columns]) is None:
            independent.append(column)
            continue
        for other in independent:
            fewer = [each for each in columns if each != other]
            columns = columns if relation_among(values[:, fewer]) is None else fewer
        found.append(_text([*x.columns[columns]], *_simplest(values[:, columns])))
    return found


def _mixture(x: pd.DataFrame) -> tuple[list[str], float]:
    """Neighbouring columns that add up to 1 or 100 in every row, and that total; or no columns.

    No coefficient is fitted, so a few rows show this of any number of parts.
    """
    if len(x) < _SPARE_ROWS:
        return [], 0
    values = x.to_numpy(float)
    errors = rounding_of(values)
    for start, last in itertools.combinations(range(x.shape[1]), 2):
        parts = slice(start, last + 1)
        ones = np.ones(last + 1 - start)
        for total in 1.0, 100.0:
            if _holds(values[:, parts], errors[:, parts], ones, total):
                return [*x.columns[parts]], total
    return [], 0


def rounding_of(values: Array) -> Array:
    """How far each of `values` may be off: half its own last place, and what a float32 loses."""
    places = np.full(values.shape, 17)
    for place in reversed(range(17)):
        places[np.round(values, place) == values] = place
    return 0.5 * 10.0**-places + 1e-7 * np.abs(values).max(0, initial=0)


def relation_among(values: Array) -> tuple[Array, float] | None:
    """Coefficients whose sum over the columns of `values` is constant, and that sum; if any.

    A row with few digits may be further off than one with many, so this is a weighted minimax fit,
    by Lawson's reweighting.
    """
    centred, stds = values - values.mean(0), values.std(0)
    weights = np.linalg.svd(centred / stds, full_matrices=False)[2][-1] / stds
    if not _is_close(values, weights):
        return None
    errors, pivot = rounding_of(values), int(np.abs(weights * stds).argmax())
    terms = np.column_stack([np.delete(centred / stds, pivot, 1), np.ones(len(values))])
    # A cell such as 0.5 is probably exact, so a few long cells must not be all that counts.
    slack = np.minimum(errors @ np.abs(weights), _MOST_ERROR * np.abs(weights * stds).max())
    emphasis = np.ones(len(values))
    for _ in range(_ROUNDS):
        scale = np.sqrt(emphasis) / slack
        *slopes, level = np.linalg.lstsq(terms * scale[:, None], centred[:, pivot] * scale)[0]
        weights = np.insert(-np.array(slopes), pivot, stds[pivot]) / stds
        if _holds(values, errors, weights, total := float(level + values.mean(0) @ weights)):
            return weights, total
        emphasis *= np.abs(values @ weights - total) / slack + 1e-300
        emphasis /= emphasis.max()
    return None


def _is_close(values: Array, weights: Array) -> bool:
    return bool((values @ weights).std() <= _MOST_ERROR * (np.abs(weights) * values.std(0)).max())


def _holds(values: Array, errors: Array, weights: Array, total: float) -> bool:
    within = np.abs(values @ weights - total) <= errors @ np.abs(weights)
    return bool(within.all()) and _is_close(values, weights)


def _simplest(values: Array) -> tuple[Array, float]:
    """The coefficients and their total, with as few digits as the data allow."""
    found, errors = relation_among(values), rounding_of(values)
    assert found is not None
    for digits, unit in itertools.product(range(1, 16), fitted := found[0]):
        exact = fitted / abs(unit) * np.sign(fitted[0])
        sums = values @ (weights := _rounded(exact, digits))
        # If the rows agree beyond their digits, as whole numbers may, the rule must do so too.
        slack = 3 * (values @ exact).std() + 1e-12 * np.abs(values * weights).max()
        for total in [0.0, *(float(_rounded(np.median(sums), more)) for more in range(1, 16))]:
            close = np.sqrt(np.mean((sums - total) ** 2)) <= slack
            if close and _holds(values, errors, weights, total):
                return weights, total
    return found


def _rounded(numbers: Any, digits: int) -> Any:
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(numbers)


def _text(names: list[str], weights: Array, total: float) -> str:
    factors = (f"{abs(weight):.15g} * " * (abs(weight) != 1) for weight in weights.tolist())
    terms = (
        f"{'-' if weight < 0 else '+'} {factor}{quoted(name)}"
        for name, weight, factor in zip(names, weights, factors, strict=True)
    )
    return f"{' '.join(terms).removeprefix('+ ')} = {total:.15g}"
