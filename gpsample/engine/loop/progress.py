"""The state that one step of the loop leaves for the next, and its form in a study's file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.engine.loop.fit import Schedule
from gpsample.engine.models.model import WarmStart

_MEMORY = "memory."  # begins the stored name of each tensor in the strategy's memory


class Progress(NamedTuple):
    """All that later proposals depend on, beside the settings and the samples."""

    steps: int = 0
    iterations: int = 0  # the points that the strategy has chosen
    schedule: Schedule = Schedule()
    memory: Mapping[str, Tensor] = {}  # the strategy's

    def stored(self) -> dict[str, NDArray[Any]]:
        """Return it as arrays by name."""
        fits, refit_at, restart_at, start = self.schedule
        counts = np.array([self.steps, self.iterations, fits, refit_at, restart_at], int)
        tensors = {_MEMORY + name: tensor for name, tensor in self.memory.items()}
        if start is not None:
            tensors |= start._asdict()
        arrays = {name: value.cpu().numpy() for name, value in tensors.items() if value is not None}
        return {"counts": counts} | arrays

    @classmethod
    def read(cls, stored: Mapping[str, NDArray[Any]], device: torch.device) -> "Progress":
        """Return the progress that gave the arrays `stored`, on `device`."""
        steps, iterations, fits, refit_at, restart_at = stored["counts"].tolist()
        tensors = {name: torch.tensor(array, device=device) for name, array in stored.items()}
        hyperparameters = {name: tensors[name] for name in WarmStart._fields if name in tensors}
        start = WarmStart(**hyperparameters) if hyperparameters else None
        memory = {
            name.removeprefix(_MEMORY): tensor
            for name, tensor in tensors.items()
            if name.startswith(_MEMORY)
        }
        schedule = Schedule(fits=fits, refit_at=refit_at, restart_at=restart_at, start=start)
        return cls(steps=steps, iterations=iterations, schedule=schedule, memory=memory)
