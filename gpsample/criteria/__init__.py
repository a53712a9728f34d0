"""How one point is scored: small differentiable functions of the model. Larger is better."""

from gpsample.criteria.entropy import gibbon, jes, mes
from gpsample.criteria.improvement import (
    lcb,
    log_ei,
    log_gei,
    log_poi,
    log_wb1,
    logarithmic,
    predicted_mean,
    variance,
    wb2,
)
from gpsample.criteria.lookahead import gittins, log_kg, log_kg_among
from gpsample.criteria.noisy import log_nei, log_qei
from gpsample.criteria.posterior import Posterior
from gpsample.criteria.region import log_gpoi, straddle

__all__ = sorted(name for name, member in globals().items() if callable(member))
