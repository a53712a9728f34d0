"""The strategies that any simulator of plain numbers can have. The others need curves."""

from gpsample.strategies import catalogue

STRATEGIES = {k: v for k, v in catalogue.STRATEGIES.items() if k not in ("composite", "residuals")}
