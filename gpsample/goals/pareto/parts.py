"""What this folder adds to the registry."""

from gpsample.goals.pareto.ehvi import Ehvi
from gpsample.goals.pareto.goal import Pareto
from gpsample.goals.pareto.parego import Parego
from gpsample.registry import Parts

PARTS = Parts(
    goals={"pareto": Pareto},
    strategies={"ehvi": Ehvi, "parego": Parego},
    classes=[Pareto],
    answers={"trade-off": "answer:TradeOffAnswer"},
    metrics={"trade-off": "metrics:FrontMetrics"},
)
