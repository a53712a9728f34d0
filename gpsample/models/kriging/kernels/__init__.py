"""Families of correlation functions, and the parameters that each has to fit."""

from gpsample.models.kriging.kernels.enhanced import Enhanced
from gpsample.models.kriging.kernels.families import FAMILIES, Box, Family
from gpsample.models.kriging.kernels.flexible import FLEXIBLE, RADIAL_VARIANTS, STATIONARY, Anova
