"""What this folder adds to the registry."""

from functools import partial

from gpsample.goals.optimum.basins import Basins
from gpsample.goals.optimum.composite_ei import CompositeEi
from gpsample.goals.optimum.goal import Maximize, Minimize, read_with_quantile
from gpsample.goals.optimum.schedules import Cool, Switch
from gpsample.goals.optimum.trust_region import TrustRegion
from gpsample.registry import Parts

PARTS = Parts(
    goals={"min": Minimize, "max": Maximize},
    readers={
        "min": partial(read_with_quantile, Minimize),
        "max": partial(read_with_quantile, Maximize),
    },
    strategies={
        "basins": Basins,
        "cool": Cool,
        "switch": Switch,
        "trust-region": TrustRegion,
        "composite": CompositeEi,
    },
    classes=[Minimize, Maximize],
    answers={"optimum": "answer:OptimumAnswer"},
    metrics={"optimum": "metrics:OptimumMetrics"},
)
