"""The place where scalar loops run unless a GPU takes them."""

from typing import Any

import torch

from gpsample_kernels.native.arrays import Checked
from gpsample_kernels.native.functions import loop


class Target:
    """Runs loops on the CPU. A `CudaTarget` runs them on a GPU."""

    device = torch.device("cpu")

    def hold(self, state: Any) -> Any:
        """Return a named tuple of tensors on the `device`, as `run` takes it."""
        return Checked(state)

    def run(self, one: loop, items: int, *arguments: Any) -> None:
        """Run a loop for so many `items`."""
        one(items, *arguments)


HOST = Target()
