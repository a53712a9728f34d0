"""The least variances that a model may have, in torch and in the compiled loops alike."""

# Below this share of the process variance there is only rounding error. Stopping there keeps the
# standard deviation positive and its gradient finite.
LEAST_VARIANCE = 1e-16

LEAST_PROCESS_VARIANCE = 1e-28  # keeps the logarithm finite when the trend alone explains the data
