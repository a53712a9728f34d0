"""Linear equalities that every row of a table obeys, such as the parts of a mixture adding to 1."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpsample.space.formulas import quoted

Array = NDArray[Any]
_SPARE_ROWS = 3  # beyond the number of coefficients, or chance would give relations too
_MOST_ERROR = 0.05  # of the std of the largest term, or coarse digits would explain anything
_MOST_INPUTS = 200
_LAWSON_ROUNDS = 30
_MOST_DECIMALS = 17
_MOST_DIGITS = 15
_FLOAT32_ERROR = 1e-7  # relative


class LinearRelation(NamedTuple):
    """The equality values @ `weights` = `total`, with a weight for each column."""

    weights: Array
    total: float


def relations(x: pd.DataFrame) -> list[str]:
    """Return each equality that the columns of `x` obey to their last digit, as a rule's text."""
    x = x.loc[:, x.nunique() > 1].drop_duplicates()
    if x.shape[1] > _MOST_INPUTS:
        return []
    if len(x) < x.shape[1] + _SPARE_ROWS:
        parts, total = _mixture(x)
        if parts:
            rule = _as_rule(parts, LinearRelation(np.ones(len(parts)), total))
            return [rule, *relations(x.drop(columns=parts))]
    values = x.to_numpy(float)
    rules = []
    independent: list[int] = []
    for column in range(x.shape[1]):
        columns = [*independent, column]
        if len(x) < len(columns) + _SPARE_ROWS or relation_among(values[:, columns]) is None:
            independent.append(column)
            continue
        for dropped in independent:
            fewer = [other for other in columns if other != dropped]
            if relation_among(values[:, fewer]) is not None:
                columns = fewer
        rules.append(_as_rule(list(x.columns[columns]), _simplest_relation(values[:, columns])))
    return rules


def _mixture(x: pd.DataFrame) -> tuple[list[str], float]:
    """Return neighbouring columns that add up to 1 or 100 in every row, and that total; or none.

    No coefficient is fitted, so a few rows show this of any number of parts.
    """
    if len(x) < _SPARE_ROWS:
        return [], 0
    values = x.to_numpy(float)
    errors = rounding_of(values)
    for first, last in itertools.combinations(range(x.shape[1]), 2):
        parts = slice(first, last + 1)
        ones = np.ones(last + 1 - first)
        for total in 1.0, 100.0:
            if _holds(LinearRelation(ones, total), values[:, parts], errors[:, parts]):
                return list(x.columns[parts]), total
    return [], 0


def rounding_of(values: Array) -> Array:
    """Return how far each of `values` may be off: half its last place, and what a float32 loses."""
    decimals = np.full(values.shape, _MOST_DECIMALS)
    for count in reversed(range(_MOST_DECIMALS)):
        decimals[np.round(values, count) == values] = count
    return 0.5 * 10.0**-decimals + _FLOAT32_ERROR * np.abs(values).max(0, initial=0)


def relation_among(values: Array) -> LinearRelation | None:
    """Return a linear equality that every row of `values` [n, d] obeys to its rounding, or None.

    A row with few digits may be further off than one with many, so this is a weighted minimax fit,
    by Lawson's reweighting.
    """
    means = values.mean(0)
    stds = values.std(0)
    centred = values - means
    least_varying = np.linalg.svd(centred / stds, full_matrices=False)[2][-1]
    weights = least_varying / stds
    if not _is_nearly_constant(values, weights):
        return None

    # The column with the largest term is regressed on the others.
    term_sizes = np.abs(weights * stds)
    pivot = int(term_sizes.argmax())
    terms = np.column_stack([np.delete(centred / stds, pivot, 1), np.ones(len(values))])
    errors = rounding_of(values)
    # A cell such as 0.5 is probably exact, so a few long cells must not be all that counts.
    tolerances = np.minimum(errors @ np.abs(weights), _MOST_ERROR * term_sizes.max())
    emphasis = np.ones(len(values))
    for _ in range(_LAWSON_ROUNDS):
        scale = np.sqrt(emphasis) / tolerances
        coefficients = np.linalg.lstsq(terms * scale[:, None], centred[:, pivot] * scale)[0]
        weights = np.insert(-coefficients[:-1], pivot, stds[pivot]) / stds
        relation = LinearRelation(weights, total=float(coefficients[-1] + means @ weights))
        if _holds(relation, values, errors):
            return relation
        emphasis *= np.abs(values @ weights - relation.total) / tolerances + 1e-300
        emphasis /= emphasis.max()
    return None


def _is_nearly_constant(values: Array, weights: Array) -> bool:
    """Return whether the weighted sum of the columns varies far less than its largest term."""
    largest_term = (np.abs(weights) * values.std(0)).max()
    return bool((values @ weights).std() <= _MOST_ERROR * largest_term)


def _holds(relation: LinearRelation, values: Array, errors: Array) -> bool:
    """Return whether every row of `values` obeys the `relation`, within its rounding `errors`."""
    misfits = np.abs(values @ relation.weights - relation.total)
    tolerances = errors @ np.abs(relation.weights)
    return bool((misfits <= tolerances).all()) and _is_nearly_constant(values, relation.weights)


def _simplest_relation(values: Array) -> LinearRelation:
    """Return the relation among the columns of `values`, with as few digits as the data allow."""
    fitted = relation_among(values)
    assert fitted is not None
    errors = rounding_of(values)
    digit_counts = range(1, _MOST_DIGITS + 1)
    # Any one of the weights may be the one that is scaled to 1.
    for digits, unit in itertools.product(digit_counts, fitted.weights):
        exact = fitted.weights / abs(unit) * np.sign(fitted.weights[0])
        weights = np.array([_rounded(weight, digits) for weight in exact])
        sums = values @ weights
        # If the rows agree beyond their digits, as whole numbers may, the rule must do so too.
        tolerance = 3 * (values @ exact).std() + 1e-12 * np.abs(values * weights).max()
        median = float(np.median(sums))
        for total in [0.0, *(_rounded(median, count) for count in digit_counts)]:
            relation = LinearRelation(weights, total)
            is_close = np.sqrt(np.mean((sums - total) ** 2)) <= tolerance
            if is_close and _holds(relation, values, errors):
                return relation
    return fitted


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _as_rule(names: list[str], relation: LinearRelation) -> str:
    """Return the `relation` among the columns of these `names` as text, such as "a - 2 * b = 1"."""
    terms = []
    for name, weight in zip(names, relation.weights.tolist(), strict=True):
        sign = "-" if weight < 0 else "+"
        factor = "" if abs(weight) == 1 else f"{abs(weight):.15g} * "
        terms.append(f"{sign} {factor}{quoted(name)}")
    left_side = " ".join(terms).removeprefix("+ ")
    return f"{left_side} = {relation.total:.15g}"
