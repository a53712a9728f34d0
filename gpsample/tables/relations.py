"""Linear equalities that every row of a table obeys, such as the parts of a mixture adding to 1."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpsample.question.formulas import quoted
from gpsample.question.inputs import most_decimals

Array = NDArray[Any]
_SPARE_ROWS = 3  # beyond the number of coefficients, or chance would give relations too
_MOST_ERROR = 0.05  # of the std of the largest term, or coarse digits would explain anything
_MOST_INPUTS = 200


def relations(x: pd.DataFrame) -> list[str]:
    """Each equality that holds among the columns of `x` to their last digit, as a rule's text."""
    x = x.loc[:, x.nunique() > 1].drop_duplicates()
    if x.shape[1] > _MOST_INPUTS:
        return []
    values, found, independent = x.to_numpy(float), [], list[int]()
    # Half the last place of each column, and what a float32 loses.
    errors = np.array([0.5 * 10.0 ** -most_decimals(column) for column in values.T])
    errors += 1e-7 * np.abs(values).max(0, initial=0)
    for column in range(x.shape[1]):
        columns = [*independent, column]
        if len(x) < len(columns) + _SPARE_ROWS or _fit(values[:, columns], errors[columns]) is None:
            independent.append(column)
            continue
        for other in independent:
            fewer = [each for each in columns if each != other]
            columns = columns if _fit(values[:, fewer], errors[fewer]) is None else fewer
        found.append(_text([*x.columns[columns]], *_simplest(values[:, columns], errors[columns])))
    return found


def _fit(values: Array, errors: Array) -> Array | None:
    """Coefficients whose sum over the columns of `values` is constant, if there are such."""
    centred, stds = values - values.mean(0), values.std(0)
    weights = np.linalg.svd(centred / stds, full_matrices=False)[2][-1] / stds
    sums = values @ weights
    return weights if _holds(values, errors, weights, (sums.max() + sums.min()) / 2) else None


def _holds(values: Array, errors: Array, weights: Array, total: float) -> bool:
    off, largest = values @ weights - total, (np.abs(weights) * values.std(0)).max()
    within = np.abs(off).max() <= errors @ np.abs(weights)
    return bool(within and off.std() <= _MOST_ERROR * largest)


def _simplest(values: Array, errors: Array) -> tuple[Array, float]:
    """The coefficients and their total, with as few digits as the data allow."""
    fitted = _fit(values, errors)
    assert fitted is not None
    for digits, unit in itertools.product(range(1, 16), fitted):
        exact = fitted / abs(unit) * np.sign(fitted[0])
        sums = values @ (weights := _rounded(exact, digits))
        # If the rows agree beyond their digits, as whole numbers may, the rule must do so too.
        slack = 3 * (values @ exact).std() + 1e-12 * np.abs(values * weights).max()
        for total in [0.0, *(float(_rounded(sums.mean(), more)) for more in range(1, 16))]:
            close = np.sqrt(np.mean((sums - total) ** 2)) <= slack
            if close and _holds(values, errors, weights, total):
                return weights, total
    return fitted, float((values @ fitted).mean())


def _rounded(numbers: Any, digits: int) -> Any:
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(numbers)


def _text(names: list[str], weights: Array, total: float) -> str:
    factors = (f"{abs(weight):.15g} * " * (abs(weight) != 1) for weight in weights.tolist())
    terms = (
        f"{'-' if weight < 0 else '+'} {factor}{quoted(name)}"
        for name, weight, factor in zip(names, weights, factors, strict=True)
    )
    return f"{' '.join(terms).removeprefix('+ ')} = {total:.15g}"
