"""Making the model accurate within a region (Sasena 2002, ch. 9)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample.core import Flag
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.model import Model
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy
from gpsample.engine.search.objective import Objective
from gpsample.goals.region.goal import RegionGoal


@dataclass(frozen=True)
class BandVariance(Greedy):
    """The largest variance among the points predicted to be inside (Sasena's ISC2).

    While no point is predicted to be, it is the largest anywhere.

    Args:
        interpolate: Take the variance from an interpolating model, and only the mean from the one
            that smooths the noise (Sasena 2002, eq. 9.6). This spreads noisy samples better.
    """

    interpolate: Flag = False
    serves = RegionGoal

    def objective(self, believer: Believer) -> Objective:
        scene = believer.scene
        limits = scene.limits
        interpolant = _interpolating(believer) if self.interpolate else None

        def variance(points: Candidates) -> Tensor:
            outputs = points.outputs if interpolant is None else interpolant.moments(points.x)
            return scene.squares(outputs.std).sum(0)

        def outside(points: Candidates) -> Tensor:
            excess = limits.excess(points.outputs.mean) / scene.ranges.clamp_min(1e-150)
            return scene.rules.of_goal(excess).amax(0)

        probes = believer.candidates(self.starts, self.candidates).flatten(1, 2)
        none_inside = (outside(believer.at(probes)) > 0).all(-1)
        return Objective(variance, limit=outside).unless(none_inside, Objective(variance))


def _interpolating(believer: Believer) -> Model:
    """A model [k, b] that passes through every known point, with the smooth one's lengthscales."""
    lengthscale = believer.scene.model.lengthscale
    values = believer.at(believer.known).outputs.mean
    # A Gaussian kernel's variance would sink into rounding at a smoother's long lengthscales.
    settings = Kriging("matern52", nugget=1e-10, lengthscale=lengthscale)
    return settings.fit(believer.known, values, warn=False, precise=False).in_cube
