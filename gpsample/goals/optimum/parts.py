"""What this folder adds to the registry."""

from functools import partial

from gpsample.goals.optimum.basins import Basins
from gpsample.goals.optimum.composite_ei import CompositeEi
from gpsample.goals.optimum.goal import Maximize, Minimize, read_with_quantile
from gpsample.goals.optimum.published.baxus import Baxus
from gpsample.goals.optimum.published.beebo import Beebo
from gpsample.goals.optimum.published.linear import Linear
from gpsample.goals.optimum.published.saasbo import Saasbo
from gpsample.goals.optimum.published.turbo import Turbo
from gpsample.goals.optimum.published.vanilla import Vanilla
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
        "turbo": Turbo,
        "baxus": Baxus,
        "vanilla": Vanilla,
        "saasbo": Saasbo,
        "linear": Linear,
        "beebo": Beebo,
    },
    classes=[Minimize, Maximize],
    answers={"optimum": "answer:OptimumAnswer"},
    metrics={"optimum": "metrics:OptimumMetrics"},
)
