"""The reliability problems of `otbenchmark`, with their inputs as SciPy has them."""

import inspect
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import gpsample as gs
from gpsample.space.scatter.distribution import by_name

Array = NDArray[np.float64]
_UNUSABLE = "RP77", "RP110"  # whose formulas some versions of OpenTURNS cannot parse


class Limit(NamedTuple):
    """An `event` of OpenTURNS, which has the `reference` probability."""

    name: str
    event: Any
    reference: float

    @property
    def marginals(self) -> list[Any]:
        joint = self.event.getAntecedent().getDistribution()
        return [_in_scipy(joint.getMarginal(i)) for i in range(joint.getDimension())]

    def margin(self, x: Array) -> Array:
        """[n] at `x` [n, d], negative where it fails."""
        values = np.array(self.event.getFunction()(np.array(x, ndmin=2)))[:, 0]
        return values - self.event.getThreshold()

    def study(self, seed: int, **settings: Any) -> gs.Study:
        space = [gs.Random(own) for own in self.marginals]
        return gs.Study(space, "reliability", constraints="y >= 0", seed=seed, **settings)


@cache
def limits() -> dict[str, Limit]:
    """The 24 usable problems, by name."""
    import openturns as ot

    ot.ComposedDistribution = ot.JointDistribution
    ot.Log.Show(ot.Log.NONE)
    import otbenchmark

    listed = inspect.getsource(otbenchmark.ReliabilityBenchmarkProblemList)
    kinds = [k for k in re.findall(r"otb\.(\w+)\(\)", listed) if f"RP{k[18:]}" not in _UNUSABLE]
    problems = [getattr(otbenchmark, kind)() for kind in kinds]
    return {p.getName(): Limit(p.getName(), p.getEvent(), p.getProbability()) for p in problems}


def _in_scipy(marginal: Any) -> Any:
    """It is found by its mean, its std and one far quantile."""
    (mean,), (std,) = marginal.getMean(), marginal.getStandardDeviation()
    for name in "norm", "uniform", "expon", "gumbel_r", "lognorm":
        own = by_name(name, mean=mean, std=std)
        if abs(own.ppf(0.999) - marginal.computeQuantile(0.999)[0]) < 1e-6 * std:
            return own
    raise ValueError(f"{marginal} is of no family that is known here.")
