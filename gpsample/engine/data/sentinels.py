"""Results that are not measurements: penalty values, and the codes of failed runs."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import figure, options
from gpsample_kernels.transfers import upload

# How many times the range of the other results a penalty lies beyond them.
_GAP_IF_REPEATED = 10  # where it comes back exactly the same
_GAP_IF_ALONE = 1000
_FEWEST_OTHERS = 3  # steps between distinct values, up to and across such a gap
_EARLY_RESULTS = 10  # which are taken to come before a search has converged
_FEWEST_VALUES = 6  # distinct ones, among which a code can stand out
_FEWEST_REPEATS = 3  # of a code

# What becomes of the runs with a suspected code, in the words of the warning.
LEFT_OUT = "so those runs are in no answer for now"
KEPT = "and counts as data"


def penalties(loss: Tensor) -> Tensor:
    """Return [..., n], true for the values of `loss` that stand far above all the others.

    NaN is no value. A search that has converged leaves such a gap too, below everything that it
    started from. So values that differ count only if at least half of the first few results lie
    under the gap.
    """
    if loss.shape[-1] <= _FEWEST_OTHERS:
        return torch.zeros_like(loss, dtype=torch.bool)
    # Every step asks this, and then looks at the answer. NumPy's calls cost a fifth of torch's.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        least = _least_penalty(loss.numpy(force=True))
    return loss >= upload(torch.from_numpy(least), loss.device)


def _least_penalty(loss: NDArray[np.float64]) -> NDArray[np.float64]:
    """The least value [..., 1] beyond such a gap; infinite if there is none."""
    # From here on, the last dimension runs over the n − 1 gaps between the sorted values.
    values = np.sort(loss)  # with NaN last
    below = values[..., :-1]
    above = values[..., 1:]
    relative_gap = (above - below) / (below - values[..., :1])
    is_wide = (relative_gap > _GAP_IF_REPEATED) & (relative_gap < math.inf)
    is_wide &= (above > below).cumsum(-1) >= _FEWEST_OTHERS
    if not is_wide.any():
        return np.full_like(loss[..., :1], math.inf)

    known = ~np.isnan(loss)
    highest = np.where(known, loss, -math.inf).max(-1, keepdims=True)
    repeated = (above == highest) & ((loss == highest).sum(-1, keepdims=True) > 1)
    early = known & (known.cumsum(-1) <= _EARLY_RESULTS)
    early_below = np.take_along_axis(early, loss.argsort(kind="stable"), -1).cumsum(-1)[..., :-1]
    started_below = 2 * early_below >= early.sum(-1, keepdims=True)
    separates = is_wide & (repeated | (started_below & (relative_gap > _GAP_IF_ALONE)))
    return np.where(separates, above, math.inf).min(-1, keepdims=True)


def suspected_code(y: Tensor) -> float | None:
    """Return a value that `y` [n] holds again and again, well apart from its others; or None.

    Zero is never suspected, as it is so often a true score. Nor is one of several levels.
    """
    results = y.numpy(force=True)
    values, counts = np.unique(results[np.isfinite(results)], return_counts=True)
    if len(values) < _FEWEST_VALUES:
        return None
    for end, others in (0, values[1:]), (-1, values[:-1]):
        code = values[end].item()
        if counts[end] < _FEWEST_REPEATS or code == 0:
            continue
        if counts.sum() - counts.max() > 2 * (len(values) - 1):  # the others repeat, as levels do
            return None
        gap = abs(others - code).min()
        is_apart = gap > 0.5 * (others[-1] - others[0]) or code < 0 <= others[0]
        if is_apart and counts[end] > counts[(values != code) & (values != 0)].max():
            return code
    return None


def code_warning(name: str, code: float, count: int, fate: str = LEFT_OUT) -> str:
    """Return what to tell the user of a suspected code."""
    value = figure(code)
    return (
        f"{name} is exactly {value} in {count} results, well apart from the others, {fate}. If "
        f"that marks a failed run, say so with failed=[{value}] or --failed {value}; if it is a "
        "true result, with failed=[] or --failed nan."
    )


def read_codes(failed: float | Iterable[float] | None) -> tuple[float, ...]:
    """Return the user's failure codes, given as one number or several; none if nothing was said.

    To say that no number is a code gives NaN alone, which no result equals.
    """
    if failed is None:
        return ()
    listed = failed if isinstance(failed, Iterable) and not isinstance(failed, str) else [failed]
    numbers = [code for code in listed if not (isinstance(code, float) and math.isnan(code))]
    return tuple(options.real(code, "A failure code") for code in numbers) or (math.nan,)


def is_code(value: float, codes: Iterable[float]) -> bool:
    """Return whether `value` is one of the `codes`, if only after rounding to single precision."""
    return any(math.isclose(value, code, rel_tol=1e-7) for code in codes)
