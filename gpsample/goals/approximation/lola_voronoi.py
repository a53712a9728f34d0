"""Voronoi cells ranked by their size and their nonlinearity (Crombecq et al. 2011)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.search.scene import Scene
from gpsample.goals.approximation.voronoi import Voronoi, cached
from gpsample_kernels import lola

_ROUNDING = 1e-8  # a misfit below this share of the output's range is none


@dataclass(frozen=True)
class LolaVoronoi(Voronoi):
    """Like `voronoi`, with each cell's share of the nonlinearity added to its volume.

    With several outputs, a cell has the largest of its shares.
    """

    def merit(self, scene: Scene) -> Tensor:
        """Return each sample's share [b, n] of the misfit of local planes."""
        x = scene.observed.x
        succeeded = scene.y.isfinite()
        neighbourhoods = lola.neighbourhoods(x, succeeded, cached(scene, "neighbours"))
        scene.cache["neighbours"] = x, neighbourhoods

        outputs = scene.observed.outputs.nan_to_num(0).movedim(0, -1)
        _, misfit = lola.residuals(x, outputs, neighbourhoods.members)
        size = scene.squares(misfit.movedim(-1, 0).flatten(2)).sqrt()
        size = size.unflatten(2, neighbourhoods.members.shape[1:])
        nonlinearity = (size * (size > _ROUNDING)).sum(-1) * succeeded
        return (nonlinearity / nonlinearity.sum(-1, keepdim=True)).nan_to_num(0).amax(0)
