"""Each paper's experiment and its published figures. A cell reads "ours (theirs)"."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Rows = Iterator[list[str]]


def mean_needed(needed: Any, budget: int) -> str:
    """The mean of the samples `needed`; a lower bound if some seed never got there."""
    return f"{'> ' * bool(np.isinf(needed).any())}{needed.clip(upper=budget).mean():.0f}"
