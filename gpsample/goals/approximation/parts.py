"""What this folder adds to the registry."""

from gpsample.goals.approximation.goal import Approximate
from gpsample.goals.approximation.imse import Imse
from gpsample.goals.approximation.local_variance import LocalVariance
from gpsample.goals.approximation.lola_voronoi import LolaVoronoi
from gpsample.goals.approximation.model_error import ModelError
from gpsample.goals.approximation.past_errors import Dual, Mepe
from gpsample.goals.approximation.variance import MaxVariance, Wb3
from gpsample.goals.approximation.voronoi import Voronoi
from gpsample.registry import Parts

PARTS = Parts(
    goals={"approximate": Approximate},
    strategies={
        "wb3": Wb3,
        "max-variance": MaxVariance,
        "local-variance": LocalVariance,
        "imse": Imse,
        "dual": Dual,
        "mepe": Mepe,
        "model-error": ModelError,
        "lola-voronoi": LolaVoronoi,
        "voronoi": Voronoi,
    },
    classes=[Approximate],
    defaults={"strategy for any goal": LocalVariance},
    answers={"approximation": "answer:ApproximationAnswer"},
    metrics={"approximation": "metrics:ApproximationMetrics"},
)
