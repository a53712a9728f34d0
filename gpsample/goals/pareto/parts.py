"""What this folder adds to the registry."""

from gpsample.goals.pareto.ehvi import Ehvi
from gpsample.goals.pareto.goal import Pareto, read_pareto
from gpsample.goals.pareto.parego import Parego
from gpsample.registry import Parts

PARTS = Parts(
    goals={"pareto": Pareto},
    readers={"pareto": read_pareto},
    strategies={"ehvi": Ehvi, "parego": Parego},
    classes=[Pareto],
    answers={"trade-off": "answer:TradeOffAnswer"},
    analyses={"trade-off": "analysis:TradeOff.of"},
    metrics={"trade-off": "metrics:FrontMetrics"},
    stopping_rules={"hypervolume": "stopping:SmallHypervolumeGain"},
)
