"""A kind of model with its settings: what a study fits to its dataset."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from gpsample.core import Delegate, InputError
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.models.model import Model, WarmStart
from gpsample.engine.models.units import as_model
from gpsample.engine.models.warps import Focus


class Hints(NamedTuple):
    """What a study knows that can make a fit quicker or better. A surrogate may ignore it all."""

    start: WarmStart | None = None  # the hyperparameters of the last fit
    optimize: bool = True  # false if the hyperparameters of `start` will do
    restart: bool = True  # false if the nearest optimum to `start` will do
    focus: Focus | None = None  # where a warp should keep detail
    window: int | None = None  # the moving window that `start` was fitted for
    goal: tuple[str, ...] = ()  # the outputs that the goal is about
    batched: bool = False  # whether several results have come since `start` was searched for


class StartError(InputError):
    """The fit that was given as a warm start has other hyperparameters than this one."""


class Surrogate(ABC):
    """A subclass needs only `learn`. It refuses known noise, gradients and tasks by default."""

    @abstractmethod
    def learn(self, data: Dataset, hints: Hints) -> Model:
        """Return a model of batch shape [k, b], for the k outputs and b seeds of `data`.

        An output that is NaN is no result, and must be left out.
        """

    def learn_or_flat(self, data: Dataset, hints: Hints) -> Model:
        """Return what `learn` does, even where a batch entry has too few results for a fit.

        Such an entry gets a flat model, which makes strategies fill the space.
        """
        self.check_outputs(data.names, hints.goal)
        results = data.outputs.isfinite().sum(-1, keepdim=True)
        has_enough = results >= self.fewest_samples(data.x.shape[-1])
        model = self.learn(replace(data, outputs=data.outputs.where(has_enough, 0)), hints)
        return as_model(model)  # a user's `learn` may return what `Kriging.fit` does

    @property
    def warps(self) -> bool:
        """Whether it may warp an output. A study then also leaves out penalty values."""
        return False

    @property
    def takes_noise(self) -> bool:
        """Whether it uses the known std of a result."""
        return False

    @property
    def chosen_window(self) -> int | None:
        """The size of the moving window, if the settings give one. A study warns of any other."""
        return None

    def fewest_samples(self, dim: int) -> int:
        """Return how many samples a fit in `dim` inputs needs."""
        return 2

    def window_for(self, samples: int, dim: int, plain: bool = True) -> int | None:
        """Return the size of the moving window for so many `samples`, or None for no window.

        `plain` samples have no gradients and only one fidelity.
        """
        return None

    def for_unit_cube(self, space: UserSpace) -> Self:
        """Return these settings for inputs in the unit cube of `space`, not in its own units."""
        return self

    def check_outputs(self, names: Sequence[str], goal: Sequence[str]) -> None:  # noqa: B027
        """Raise an `InputError` unless it suits these outputs, of which some are the `goal`'s."""

    def check_gradients(self) -> None:
        """Raise an `InputError` unless it can learn from gradients."""
        raise InputError("Gradients need a surrogate that is gs.Kriging; leave out surrogate=.")

    def check_levels(self, with_gradients: bool = False) -> None:
        """Raise an `InputError` unless it can take the tasks of a dataset for fidelities."""
        raise InputError("A Fidelity needs a surrogate that is gs.Kriging; leave out surrogate=.")


class WrappingSurrogate(Surrogate):
    """A surrogate that changes what an `inner` one learns, and shares its abilities."""

    inner: Surrogate

    _inner = Delegate("inner")
    warps = _inner.value(Surrogate.warps)
    takes_noise = _inner.value(Surrogate.takes_noise)
    chosen_window = _inner.value(Surrogate.chosen_window)

    def fewest_samples(self, dim: int) -> int:
        return self.inner.fewest_samples(dim)

    def window_for(self, samples: int, dim: int, plain: bool = True) -> int | None:
        return self.inner.window_for(samples, dim, plain)

    def check_outputs(self, names: Sequence[str], goal: Sequence[str]) -> None:
        self.inner.check_outputs(names, goal)
