"""How one point is scored: small differentiable functions of a prediction. Larger is better."""

from gpsample.criteria.region import log_gpoi

__all__ = ["log_gpoi"]
