"""Strategies that make the model accurate in a region, or along its border."""

from dataclasses import dataclass

from torch import Tensor

from gpsample import options
from gpsample.criteria import straddle
from gpsample.goals import RegionGoal
from gpsample.models.kriging import Kriging
from gpsample.models.surrogate import Model
from gpsample.strategies.ascent import Aim, Ascent
from gpsample.strategies.outlook import Forecast, Outlook


@dataclass(frozen=True)
class BandVariance(Ascent):
    """The largest variance among the points predicted to be inside (Sasena's ISC2).

    While no point is predicted to be, it is the largest anywhere.

    Args:
        interpolate: Take the variance from an interpolating model, and only the mean from the one
            that smooths the noise (Sasena 2002, eq. 9.6). This spreads noisy samples better.
    """

    interpolate: bool = False
    serves = RegionGoal

    def __post_init__(self) -> None:
        super().__post_init__()
        options.flag(self.interpolate, "interpolate")

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        scene, window = outlook.scene, outlook.scene.window
        exact = _interpolating(outlook) if self.interpolate else None

        def variance(forecast: Forecast) -> Tensor:
            outputs = forecast.outputs if exact is None else exact.moments(forecast.x)
            return scene.squares(outputs.std).sum(0)

        def outside(forecast: Forecast) -> Tensor:
            excess = window.excess(forecast.outputs.mean) / scene.ranges.clamp_min(1e-150)
            return scene.rules.of_goal(excess).amax(0)

        trial = outlook.candidates(self.starts, self.candidates).flatten(1, 2)
        nowhere = (outside(outlook.forecast(trial)) > 0).all(-1)
        return Aim(variance, limit=outside).unless(nowhere, Aim(variance))


@dataclass(frozen=True)
class Straddle(Ascent):
    """Sample where it is least clear which side of a limit a point is on: bσ − |ŷ − T|.

    With several outputs, one's limit counts only where the others may be inside.
    """

    b: float = 1.96
    serves = RegionGoal

    def __post_init__(self) -> None:
        super().__post_init__()
        options.real(self.b, "b", least=0)

    def aim(self, outlook: Outlook) -> Aim:
        """What the next point should maximise."""
        scene, window = outlook.scene, outlook.scene.window

        def score(forecast: Forecast) -> Tensor:
            (mean, std), unit = forecast.outputs, scene.ranges.clamp_min(1e-150)
            doubt = scene.rules.of_goal(straddle(mean, std, *window, self.b) / unit)
            hope = scene.rules.of_goal((self.b * std - window.excess(mean)) / unit)
            return doubt.amax(0).minimum(hope.amin(0))

        return Aim(score)


def _interpolating(outlook: Outlook) -> Model:
    """A model [k, b] that passes through every known point, with the smooth one's lengthscales."""
    lengthscale = getattr(outlook.scene.model, "lengthscale", None)
    values = outlook.forecast(outlook.known).outputs.mean
    # A Gaussian kernel's variance would sink into rounding at a smoother's long lengthscales.
    settings = Kriging("matern52", nugget=1e-10, lengthscale=lengthscale)
    return settings.fit(outlook.known, values, warn=False)
