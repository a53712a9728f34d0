"""The strategies that any simulator of plain numbers can have. Others need curves or scatter."""

from gpsample.study import strategies as catalogue

_SPECIAL = "composite", "residuals", "narrow"
STRATEGIES = {k: v for k, v in catalogue.STRATEGIES.items() if k not in _SPECIAL}
