"""Moving a domain whose centre would solve its problem, since many strategies try the centre."""

import math

_GOLDEN = (math.sqrt(5) - 1) / 2


def off_centre(dim: int) -> list[float]:
    """Return for each input a share of its range from 0.1 to 0.2, of alternating sign.

    The shares are irrational and all differ, so they lead to no point of a grid or a diagonal.
    """
    return [(-1) ** axis * 0.1 * (1 + (axis + 1) * _GOLDEN % 1) for axis in range(dim)]
