"""From a user's rows to the linear system of a fit: checked, merged and standardised."""

from gpsample.models.kriging.data.repeats import Noise, Replicates
from gpsample.models.kriging.data.rows import Data
from gpsample.models.kriging.data.samples import Samples
from gpsample.models.kriging.data.system import LEAST_TO_FACTORISE, System, UnderWarps
from gpsample.models.kriging.data.trends import DEGREES, Trend
