"""Nearest samples by k-d tree, which on a CPU beats brute force for many points in few inputs."""

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels.chunks import common_shape

_MOST_INPUTS, _FEWEST_SAMPLES, _FEWEST_PAIRS = 8, 300, 2**22


def pays(points: Tensor, samples: Tensor) -> bool:
    """Whether a tree is faster. Its cost doubles with every two inputs or so."""
    (n, dim), m = samples.shape[-2:], points.shape[-2]
    if points.device.type != "cpu" or dim > _MOST_INPUTS:
        return False
    return n >= _FEWEST_SAMPLES * 2 ** max(0, (dim - 2) / 2) and m >= max(256, _FEWEST_PAIRS / n)


def nearest_index(points: Tensor, samples: Tensor) -> Tensor:
    """Which [..., m] of `samples` [..., n, d] is nearest to each of `points` [..., m, d]."""
    from scipy.spatial import KDTree  # slow to import

    batch = common_shape(points.shape[:-2], samples.shape[:-2])
    queries, sites = (field.detach().expand(*batch, -1, -1).numpy() for field in (points, samples))
    index = np.empty(queries.shape[:-1], dtype=np.int64)
    for entry in np.ndindex(*batch):  # each entry is large enough to be a chunk of its own
        tree = KDTree(sites[entry])
        index[entry] = tree.query(queries[entry], workers=torch.get_num_threads())[1]
    return torch.from_numpy(index)
