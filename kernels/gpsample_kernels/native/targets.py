"""Where an optimiser's rounds run: on the host, or on the GPU that has the objective.

A GPU needs the extra `cuda`. Without that, or with GPSAMPLE_CUDA_ROUNDS=0, the state stays on the
host, which then waits for the GPU once in every round.
"""

import os
from functools import cache
from importlib.util import find_spec
from typing import Any

import torch

from gpsample_kernels.native.arrays import Checked
from gpsample_kernels.native.functions import loop


class Target:
    """Runs loops on the host. `cuda.CudaTarget` runs the scalar ones on a GPU."""

    device = torch.device("cpu")

    def hold(self, state: Any) -> Any:
        """Return a named tuple of tensors on the `device`, as `run` takes it."""
        return Checked(state)

    def run(self, one: loop, items: int, *arguments: Any) -> None:
        """Run a loop for so many `items`."""
        one(items, *arguments)


HOST = Target()


def target_for(device: torch.device) -> Target:
    """Return the target for an objective on that `device`."""
    if device.type != "cuda" or os.environ.get("GPSAMPLE_CUDA_ROUNDS") == "0":
        return HOST
    return _on_gpu(device)


@cache
def _on_gpu(device: torch.device) -> Target:
    if find_spec("numba_cuda") is None:
        return HOST
    from gpsample_kernels import cuda_rounds

    return cuda_rounds.checked_target(device)
