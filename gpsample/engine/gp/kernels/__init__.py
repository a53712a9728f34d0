"""The kernels of a Gaussian process, and the parameters that each has to fit."""

from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES, Box, Kernel
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, RADIAL_VARIANTS, STATIONARY, Anova
