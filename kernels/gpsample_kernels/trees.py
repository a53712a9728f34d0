"""Nearest samples by k-d tree, which on a CPU beats brute force for many points in few inputs."""

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels.chunks import common_shape

_MOST_INPUTS = 8
_FEWEST_SAMPLES = 300  # in up to two inputs
_FEWEST_POINTS = 256
_FEWEST_PAIRS = 2**22  # of a point and a sample


def pays(points: Tensor, samples: Tensor) -> bool:
    """Return whether a tree is faster. Its cost doubles with every two inputs or so."""
    m = points.shape[-2]
    n, dim = samples.shape[-2:]
    if points.device.type != "cpu" or dim > _MOST_INPUTS:
        return False
    fewest_samples = _FEWEST_SAMPLES * 2 ** max(0, (dim - 2) / 2)
    return n >= fewest_samples and m >= max(_FEWEST_POINTS, _FEWEST_PAIRS / n)


def nearest_index(points: Tensor, samples: Tensor) -> Tensor:
    """Return which [..., m] of `samples` [..., n, d] is nearest to each of `points` [..., m, d]."""
    from scipy.spatial import KDTree  # slow to import

    batch = common_shape(points.shape[:-2], samples.shape[:-2])
    queries = points.detach().expand(*batch, -1, -1).numpy()
    sites = samples.detach().expand(*batch, -1, -1).numpy()
    index = np.empty(queries.shape[:-1], dtype=np.int64)
    for entry in np.ndindex(*batch):  # each entry is large enough to be a chunk by itself
        tree = KDTree(sites[entry])
        index[entry] = tree.query(queries[entry], workers=torch.get_num_threads())[1]
    return torch.from_numpy(index)
