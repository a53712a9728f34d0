"""Making a model's intervals hold as many new results as they claim to."""

from torch import Tensor

from gpsample.engine.gp.kernels.flexible import is_anova, variant_place
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.subsets import CHECKED, rows_to_check

_ERROR_RANGE = (0.5, 3)  # within which the RMS of the standardised errors is believed
_OVERFITTING = 4  # how much wider an interval must be, per hyperparameter for each sample
_MOST_PER_SAMPLE = 0.25  # hyperparameters, beyond which an interval grows no further
_FEWEST_AFTER_MOVE = 3  # samples since an input began to vary, to judge by those alone


def widening(model: FitRecord) -> Tensor:
    """Return the factor [...] for every predicted std.

    It is the RMS of the standardised leave-one-out errors, and more. Those errors flatter the
    model, as its hyperparameters were fitted to the very samples that are left out. That grows with
    the number of hyperparameters for each sample.
    """
    system = model.process.system
    n, dim = model.samples.x.shape[-2:]
    used = system.used[..., -n:]  # the designs come after any derivatives
    informative = used & ~_before_an_input_moved(model.samples.x)

    designs = rows_to_check(used, CHECKED if model.window else n)
    error, variance = model.process.loo_errors(designs)
    counts = informative.gather(-1, designs)
    squares = ((error.square() / variance).nan_to_num(nan=0, posinf=0) * counts).sum(-1)
    rms = (squares / (counts.sum(-1) * model.variance)).sqrt().clamp(*_ERROR_RANGE)

    # There are σ, the nugget and each input's lengthscale, to which the ANOVA kernel adds two more.
    has_anova_layout = model.theta.shape[-1] == variant_place(dim) + 1
    hyperparameters = dim * (1 + 2 * (is_anova(model.theta) & has_anova_layout)) + 2
    sample_count = system.count - (used & ~informative).sum(-1)
    per_sample = (hyperparameters / sample_count).clamp_max(_MOST_PER_SAMPLE)
    return (rms * (1 + _OVERFITTING * per_sample)).where(~model.samples.flat, 1)


def _before_an_input_moved(x: Tensor) -> Tensor:
    """[..., n], true for the first samples if most were made before some input began to vary.

    They predict each other well, which says nothing of the error along that input.
    """
    n = x.shape[-2]
    still_constant = (x == x[..., :1, :]).cummin(-2).values
    count = still_constant.sum(-2, keepdim=True)
    return (still_constant & (2 * count > n) & (count <= n - _FEWEST_AFTER_MOVE)).any(-1)
