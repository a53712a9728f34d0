"""The numerical core of gpsample: tensors in, tensors out, over leading batch dimensions.

Shape letters: `n` samples, `m` query points, `d` inputs, `t` trend terms, `p` parameters.
A name that begins with `by_` is a gradient: `by_matrix` is the gradient of a result in the matrix.
"""

from gpsample_kernels.autodiff import cached_with_graph, tracked, transformed
from gpsample_kernels.cholesky import jittered_cholesky
from gpsample_kernels.chunks import chunk_rows, common_shape, in_pieces, map_rows
from gpsample_kernels.distances import exact_distances, nearest_distance, nearest_index, take_rows
from gpsample_kernels.streams import Stream
from gpsample_kernels.threads import threads_for
