"""The search for labels s, of 0 or 1, that explain results as a smooth function plus a step.

Their log-posterior needs only the overlap sᵀQy, the norm sᵀQs and the cut sᵀLs. As a threshold
rises or a label flips, each changes by a row of Q or L. `steps` has the model.
The letters are e batch entries, v kernels, r directions, c candidates and n samples.

This is scalar code that allocates nothing, so the CPU and CUDA run the same source.
"""

import math
from typing import NamedTuple

from gpsample_kernels.loops.vectors import add_multiple
from gpsample_kernels.native.arrays import IntegerRows, Rows, Stack, Vector
from gpsample_kernels.native.functions import loop, routine

CANDIDATES = 5  # for each kernel: the best thresholds, and last a guess
LEAST_MISFIT = 1e-12
_CUT_PENALTY = 1.5  # in log-likelihood, for a sample whose neighbours are all on the other branch
_MOST_FLIPS = 30  # of single labels


class LabelSearch(NamedTuple):
    """The step models of e·v kernels, and room for what is found."""

    precision: Stack  # Q [e·v, n, n], with zeros for the samples that are left out
    weights: Rows  # Qy [e·v, n]
    misfit: Vector  # yᵀQy [e·v]
    laplacian: Stack  # L [e, n, n]
    sample_count: Vector  # [e]
    orders: IntegerRows  # [e·r, n], the samples in the order in which a threshold passes them
    guess: Rows  # labels [e, n]
    labels: Stack  # [e·v, c, n]
    scores: Rows  # [e·v, c], their log-posteriors but for the kernel's determinant
    thresholds: Stack  # [e·v, 2, r]: each direction's best score, and the samples that it passes
    sums: Stack  # [e·v, 3, n]: the labels at hand, Qs and Ls


_LABELS, _TIMES_PRECISION, _TIMES_LAPLACIAN = range(3)


@loop
def search(kernel: int, state: LabelSearch) -> None:
    """Write a kernel's `labels` and `scores`: the best thresholds, improved label by label."""
    entries, count = state.guess.shape
    entry = kernel * entries // len(state.weights)
    thresholds = state.thresholds[kernel]
    directions = thresholds.shape[1]
    for direction in range(directions):
        order = state.orders[entry * directions + direction]
        terms = _clear(state, kernel)
        thresholds[0, direction] = -math.inf
        thresholds[1, direction] = 1
        for passed in range(count):
            terms = _flip(state, kernel, entry, terms, order[passed])
            score = _score(state, kernel, entry, terms)
            if score > thresholds[0, direction]:
                thresholds[0, direction] = score
                thresholds[1, direction] = passed + 1

    for candidate in range(CANDIDATES):
        terms = _clear(state, kernel)
        if candidate < CANDIDATES - 1:
            best = 0
            for direction in range(directions):
                if thresholds[0, direction] > thresholds[0, best]:
                    best = direction
            thresholds[0, best] = -math.inf
            order = state.orders[entry * directions + best]
            for passed in range(int(thresholds[1, best])):
                terms = _flip(state, kernel, entry, terms, order[passed])
        else:
            for sample in range(count):
                if state.guess[entry, sample] > 0:
                    terms = _flip(state, kernel, entry, terms, sample)
        state.scores[kernel, candidate] = _flip_greedily(state, kernel, entry, terms)
        for sample in range(count):
            state.labels[kernel, candidate, sample] = state.sums[kernel, _LABELS, sample]


@routine
def _flip_greedily(
    state: LabelSearch, kernel: int, entry: int, terms: tuple[float, float, float]
) -> float:
    """Change the one label that gains most, until none gains; and return the score."""
    score = _score(state, kernel, entry, terms)
    for _ in range(_MOST_FLIPS):
        best = -1
        best_score = score + 1e-6
        for sample in range(state.guess.shape[1]):
            flipped = _score(state, kernel, entry, _if_flipped(state, kernel, entry, terms, sample))
            if flipped > best_score:
                best = sample
                best_score = flipped
        if best < 0:
            break
        terms = _flip(state, kernel, entry, terms, best)
        score = best_score
    return score


@routine
def _clear(state: LabelSearch, kernel: int) -> tuple[float, float, float]:
    """Set all the labels at hand to 0, and return their overlap, norm and cut."""
    sums = state.sums[kernel]
    for row in range(3):
        for sample in range(sums.shape[1]):
            sums[row, sample] = 0.0
    return 0.0, 0.0, 0.0


@routine
def _flip(
    state: LabelSearch, kernel: int, entry: int, terms: tuple[float, float, float], sample: int
) -> tuple[float, float, float]:
    """Change one label, and return the new overlap, norm and cut."""
    terms = _if_flipped(state, kernel, entry, terms, sample)
    sums = state.sums[kernel]
    change = 1 - 2 * sums[_LABELS, sample]
    sums[_LABELS, sample] += change
    add_multiple(sums[_TIMES_PRECISION], change, state.precision[kernel, sample])
    add_multiple(sums[_TIMES_LAPLACIAN], change, state.laplacian[entry, sample])
    return terms


@routine
def _if_flipped(
    state: LabelSearch, kernel: int, entry: int, terms: tuple[float, float, float], sample: int
) -> tuple[float, float, float]:
    overlap, norm, cut = terms
    sums = state.sums[kernel]
    change = 1 - 2 * sums[_LABELS, sample]
    overlap += change * state.weights[kernel, sample]
    norm += 2 * change * sums[_TIMES_PRECISION, sample] + state.precision[kernel, sample, sample]
    cut += 2 * change * sums[_TIMES_LAPLACIAN, sample] + state.laplacian[entry, sample, sample]
    return overlap, norm, cut


@routine
def _score(state: LabelSearch, kernel: int, entry: int, terms: tuple[float, float, float]) -> float:
    overlap, norm, cut = terms
    misfit = max(state.misfit[kernel] - overlap * overlap / max(norm, 1e-9), LEAST_MISFIT)
    return -0.5 * state.sample_count[entry] * math.log(misfit) - _CUT_PENALTY * cut
