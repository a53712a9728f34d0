"""What this folder adds to the registry."""

from gpsample.goals.region.band_variance import BandVariance
from gpsample.goals.region.cover import Cover
from gpsample.goals.region.goal import AllOf, Band, NearMaximum, NearMinimum
from gpsample.goals.region.islands import Feasible, Islands
from gpsample.goals.region.qor import Qor
from gpsample.goals.region.straddle import Straddle
from gpsample.registry import Parts

PARTS = Parts(
    goals={"band": Band, "near-min": NearMinimum, "near-max": NearMaximum},
    strategies={
        "cover": Cover,
        "qor": Qor,
        "band-variance": BandVariance,
        "straddle": Straddle,
        "feasible": Feasible,
        "islands": Islands,
    },
    classes=[Band, NearMinimum, NearMaximum, AllOf],
    defaults={"several goals": AllOf},
    answers={"region": "answer:RegionAnswer"},
    metrics={"region": "metrics:RegionMetrics"},
)
