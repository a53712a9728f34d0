"""Sampling a quasi-optimal region (Couckuyt et al. 2013)."""

from dataclasses import dataclass

from torch import Tensor

from gpsample import options
from gpsample.errors import InputError
from gpsample.goals import RegionGoal
from gpsample.strategies.ranking import pick_apart
from gpsample.strategies.scene import Scene, Strategy
from gpsample_kernels.distances import nearest_distance, take_rows


@dataclass(frozen=True)
class Qor(Strategy):
    """Rank random candidates by probability·gPoI + distance·MD.

    gPoI is the probability of lying in the region. MD is the distance to the nearest of the n
    samples times (n + 1)^(1/d) − 1, so it is about 1 for the spacing of a full grid.

    Args:
        probability: The weight of gPoI, which draws points into the region.
        distance: The weight of MD, which spreads them and explores.
        candidates: How many candidates to score for each sample so far.
        spread: Whether to update MD after each pick. False takes the plain top scores, as the
            paper does, and a batch then tends to clump.
    """

    probability: float = 0.5
    distance: float = 0.5
    candidates: int = 100
    spread: bool = True
    serves = RegionGoal

    def __post_init__(self) -> None:
        weights = options.real(self.probability, "probability", least=0)
        weights += options.real(self.distance, "distance", least=0)
        if weights == 0:
            raise InputError("qor needs a positive weight for probability or for distance.")
        options.whole(self.candidates, "candidates")
        options.flag(self.spread, "spread")

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        n, dim = scene.taken.shape[-2:]
        candidates = scene.candidates(self.candidates * max(n, count))
        merit = self.probability * _chance(scene, candidates)
        # MD would draw points into the gaps between failed runs, so it must be outweighed there.
        merit = merit - (self.probability + self.distance) * n * (scene.danger(candidates) > 0)
        gap = nearest_distance(candidates, scene.taken)
        weight = self.distance * ((n + 1) ** (1 / dim) - 1)
        if self.spread:
            return pick_apart(candidates, merit, gap, weight, count)
        return take_rows(candidates, (merit + weight * gap).topk(count).indices)


def _chance(scene: Scene, x: Tensor) -> Tensor:
    """The probability [b, m] that each of `x` is feasible and lies in the region."""
    outputs = scene.model.predict(x)
    feasible = scene.log_feasible(outputs)
    # Outputs that never varied say nothing of where the region is, so only distance counts.
    chance = scene.window.log_probability(outputs).exp() * ~scene.flat[:, None]
    # Until something is feasible only that counts, however small its probability (ISC13).
    best = feasible.amax(-1, keepdim=True)
    return chance.where(scene.observed.feasible.any(-1, keepdim=True), 2 * (feasible - best).exp())
