"""A `CudaTarget` for Numba's simulator, which runs a kernel's threads in Python.

NUMBA_ENABLE_CUDASIM=1 must be set before this is imported.
"""

import torch

from gpsample_kernels.native import cuda, targets


class Uncopied(list):
    """Arguments that the simulator hands on as they are."""


class Simulated(cuda.CudaTarget):
    def view(self, value):
        return value.numpy() if isinstance(value, torch.Tensor) else value

    def launch(self, kernel, items, arguments):
        kernel[cuda.grid_for(items)](items, Uncopied(arguments))


def fault(exercise, items, size):
    """As `targets.fault` on a GPU."""
    targets.gpu_target = Simulated
    return targets.fault(torch.device("cpu"), exercise, items, size)
