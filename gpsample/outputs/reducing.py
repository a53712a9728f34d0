"""Any surrogate, made able to learn curves and derived numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from gpsample.core import computing
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints, Surrogate, WrappingSurrogate
from gpsample.engine.models.warps import Focus
from gpsample.outputs.composite import Composite
from gpsample.outputs.derived import Derived, require_plain
from gpsample.outputs.reduction import Reduction
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Reducing(WrappingSurrogate):
    """The `inner` surrogate learns principal components, and a `Composite` makes outputs of those.

    A dataset of plain numbers goes to the `inner` surrogate as it is.
    """

    inner: Surrogate
    derived: Derived
    space: Space
    # Of the latest dataset only, which a fit and a strategy may both ask for.
    _reductions: dict[Dataset, Reduction] = field(default_factory=dict, init=False)

    def reduction(self, data: Dataset) -> Reduction:
        """Return the runs of `data`, which has `sources`, as components."""
        if data not in self._reductions:
            self._reductions.clear()
            with computing():
                self._reductions[data] = Reduction.of(data, self.derived, self.space)
        return self._reductions[data]

    def learn(self, data: Dataset, hints: Hints) -> Model:
        if not data.sources:
            return self.inner.learn(data, hints)
        reduction = self.reduction(data)
        components = replace(reduction.components, widths=data.widths)
        if hints.focus is not None:  # no component may be warped, as they are drawn as normals
            unwarped = torch.full_like(components.outputs[..., :1], torch.nan)
            hints = hints._replace(focus=Focus(unwarped, unwarped))
        return Composite(
            inner=self.inner.learn_or_flat(components, hints),
            reduction=reduction,
            names=data.names,
            row_results=data.outputs,
            shape=data.outputs.shape[:2],
        )

    def learn_or_flat(self, data: Dataset, hints: Hints) -> Model:
        # With sources it is the components that may have too few results, and `learn` sees to that.
        return self.learn(data, hints) if data.sources else self.inner.learn_or_flat(data, hints)

    def check_outputs(self, names: Sequence[str], goal: Sequence[str]) -> None:
        if not self.derived:  # otherwise the first results name what the inner surrogate learns
            self.inner.check_outputs(names, goal)

    def check_gradients(self) -> None:
        if self.derived:
            require_plain(self.space, gradients=True)
        self.inner.check_gradients()

    def check_levels(self, with_gradients: bool = False) -> None:
        if self.derived:
            require_plain(self.space, gradients=with_gradients)
        self.inner.check_levels(with_gradients)
