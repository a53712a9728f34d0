"""What this folder adds to the registry."""

from gpsample.goals.reliability.goal import MaximizeYield, Reliability
from gpsample.goals.reliability.narrow import Narrow
from gpsample.registry import Parts

PARTS = Parts(
    goals={"reliability": Reliability, "yield": MaximizeYield},
    strategies={"narrow": Narrow},
    classes=[Reliability, MaximizeYield],
    defaults={
        "strategy under scatter": Narrow,
        "region under scatter": "estimates.region:RobustRegion",
    },
    answers={
        "reliability": "answer:ReliabilityAnswer",
        "yield": "answer:YieldAnswer",
        "margin": "answer:MarginAnswer",
        "robust": "answer:RobustAnswer",
        "propagation": "answer:PropagationAnswer",
    },
    analyses={"robustness": "robustness:Robustness.of"},
    metrics={"reliability": "metrics:ReliabilityMetrics"},
    stopping_rules={"interval": "stopping:NarrowInterval"},
)
