"""From a user's rows to the linear system of a fit: checked, merged and standardised."""

from gpsample.engine.gp.data.repeats import Noise, Replicates
from gpsample.engine.gp.data.rows import Data
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import LEAST_TO_FACTORISE, System, UnderWarps
from gpsample.engine.gp.data.trends import DEGREES, Trend
