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

__all__ = [
    "Posterior", "gibbon", "gittins", "jes", "lcb", "log_ei", "log_gei", "log_gpoi", "log_kg",
    "log_kg_among", "log_nei", "log_poi", "log_qei", "log_wb1", "logarithmic", "mes",
    "predicted_mean", "straddle", "variance", "wb2",
]  # fmt: skip
