"""How one point is scored: small differentiable functions of a prediction. Larger is better."""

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
from gpsample.criteria.region import log_gpoi, straddle

__all__ = [
    "lcb",
    "log_ei",
    "log_gei",
    "log_gpoi",
    "log_poi",
    "log_wb1",
    "logarithmic",
    "predicted_mean",
    "straddle",
    "variance",
    "wb2",
]
