"""Results that are not measurements: penalty values, and the codes of failed runs."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from gpsample.core import figure, options

# How many times the range of the other results a penalty lies beyond them: one that comes back
# exactly the same, and one that does not.
_REPEATED, _ALONE = 10, 1000
_FEWEST_OTHERS, _FIRST = 3, 10
LEFT_OUT, KEPT = "so those runs are in no answer for now", "and counts as data"


def penalties(loss: Tensor) -> Tensor:
    """[..., n], true for the values of `loss` that stand far above all the others. NaN is no value.

    A search that has converged leaves such a gap too, below everything that it started from. So
    values that differ count only if at least half of the first few results lie under the gap.
    """
    n, known = loss.shape[-1], ~loss.isnan()
    if n <= _FEWEST_OTHERS:
        return torch.zeros_like(known)
    values, order = loss.nan_to_num(math.inf).sort(dim=-1, stable=True)
    below, above = values[..., :-1], values[..., 1:]
    ratio = ((above - below) / (below - values[..., :1])).nan_to_num(0, 0)
    distinct = (above > below).cumsum(-1)
    highest = loss.nan_to_num(-math.inf).amax(-1, keepdim=True)
    repeated = (above == highest) & ((loss == highest).sum(-1, keepdim=True) > 1)
    early = known & (known.cumsum(-1) <= _FIRST)
    settled = 2 * early.gather(-1, order).cumsum(-1)[..., :-1] >= early.sum(-1, keepdim=True)
    gap = (repeated & (ratio > _REPEATED)) | (settled & (ratio > _ALONE))
    gap &= (distinct >= _FEWEST_OTHERS) & (above < math.inf)
    return loss >= above.where(gap, math.inf).amin(-1, keepdim=True)


def beyond(y: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """[..., n], true for the penalties among `y` on the bad side of the limits [..., 1].

    (−∞, −∞) stands for minimising, and (∞, ∞) for maximising.
    """
    above, below = penalties(torch.stack([y, -y]))
    return (above & (y > high)) | (below & (y < low))


def suspected_code(y: Tensor) -> float | None:
    """A value that `y` [n] holds again and again, well apart from all its others, if there is one.

    Zero is never suspected, as it is so often a true score. Nor is one of several levels.
    """
    values, counts = y[y.isfinite()].unique(return_counts=True)
    if len(values) < 6 or 2 * (len(values) - 1) < counts.sum() - counts.max():
        return None
    for end, rest in (0, values[1:]), (-1, values[:-1]):
        code, gap = values[end].item(), (rest - values[end]).abs().min()
        apart = gap > 0.5 * (rest[-1] - rest[0]) or code < 0 <= rest[0]
        commonest = counts[end] > counts[(values != code) & (values != 0)].max()
        if counts[end] >= 3 and code != 0 and apart and commonest:
            return code
    return None


def code_warning(name: str, code: float, count: int, fate: str = LEFT_OUT) -> str:
    """What to tell the user of a suspected code."""
    value = figure(code)
    return (
        f"{name} is exactly {value} in {count} results, well apart from the others, {fate}. If "
        f"that marks a failed run, say so with failed=[{value}] or --failed {value}; if it is a "
        "true result, with failed=[] or --failed nan."
    )


def read_codes(failed: float | Iterable[float] | None) -> tuple[float, ...]:
    """The user's failure codes: one number, or several. They are empty if nothing was said.

    To say that no number is a code gives NaN alone, which no result equals.
    """
    if failed is None:
        return ()
    listed = failed if isinstance(failed, Iterable) and not isinstance(failed, str) else [failed]
    numbers = [code for code in listed if not (isinstance(code, float) and math.isnan(code))]
    return tuple(options.real(code, "A failure code") for code in numbers) or (math.nan,)


def is_code(value: float, codes: Iterable[float]) -> bool:
    """Whether `value` is one of the `codes`, if only after rounding to single precision."""
    return any(math.isclose(value, code, rel_tol=1e-7) for code in codes)
