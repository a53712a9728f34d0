"""Making a model's intervals hold as many new results as they claim to."""

from torch import Tensor

from gpsample.engine.gp.kernels.flexible import is_anova
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.subsets import CHECKED, rows_to_check

_OVERFITTING = 4  # how much wider an interval must be, per hyperparameter for each sample
_FEWEST_TELLING = 3


def widening(model: KrigingModel) -> Tensor:
    """The factor [...] for every std: the size of the standardised leave-one-out errors, and more.

    Those errors flatter the model, as its hyperparameters were fitted to the very samples that are
    left out. That grows with the number of hyperparameters for each sample.
    """
    system, dim = model.process.system, model.samples.x.shape[-1]
    used = system.used[..., -model.samples.y.shape[-1] :]
    designs = rows_to_check(used, CHECKED if model.window else used.shape[-1])
    error, relative = model.process.loo_errors(designs)
    telling = used & ~_while_held(model.samples.x)
    checked = telling.gather(-1, designs)
    count = checked.sum(-1)
    squares = ((error.square() / relative).nan_to_num(0, 0) * checked).sum(-1)
    size = (squares / (count * model.variance)).sqrt().clamp(0.5, 3)
    anova = is_anova(model.theta) & (model.theta.shape[-1] == 5 * dim + 1)
    share = ((dim * (1 + 2 * anova) + 2) / (system.count - (used & ~telling).sum(-1))).clamp_max(
        0.25
    )
    return (size * (1 + _OVERFITTING * share)).where(~model.samples.flat, 1)


def _while_held(x: Tensor) -> Tensor:
    """[..., n], true for the first samples if most were made before some input began to vary.

    They predict each other well, which says nothing of the error along that input.
    """
    held = (x == x[..., :1, :]).cummin(-2).values
    count, total = held.sum(-2, keepdim=True), x.shape[-2]
    return (held & (2 * count > total) & (count <= total - _FEWEST_TELLING)).any(-1)
