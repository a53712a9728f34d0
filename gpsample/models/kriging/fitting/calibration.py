"""Making a model's intervals hold as many new results as they claim to."""

from torch import Tensor

from gpsample.models.kriging.kernels.flexible import is_anova
from gpsample.models.kriging.model import KrigingModel
from gpsample.models.subsets import CHECKED, rows_to_check

_OVERFITTING = 4  # how much wider an interval must be, per hyperparameter for each sample


def widening(model: KrigingModel) -> Tensor:
    """The factor [...] for every std: the size of the standardised leave-one-out errors, and more.

    Those errors flatter the model, as its hyperparameters were fitted to the very samples that are
    left out. That grows with the number of hyperparameters for each sample.
    """
    system, dim = model.process.system, model.samples.x.shape[-1]
    used = system.used[..., -model.samples.y.shape[-1] :]
    designs = rows_to_check(used, CHECKED if model.window else used.shape[-1])
    error, relative = model.process.loo_errors(designs)
    count = used.gather(-1, designs).sum(-1)
    squares = (error.square() / relative).nan_to_num(0, 0).sum(-1)
    size = (squares / (count * model.variance)).sqrt().clamp(0.5, 3)
    anova = is_anova(model.theta) & (model.theta.shape[-1] == 5 * dim + 1)
    share = ((dim * (1 + 2 * anova) + 2) / system.count).clamp_max(0.25)
    return (size * (1 + _OVERFITTING * share)).where(~model.samples.flat, 1)
