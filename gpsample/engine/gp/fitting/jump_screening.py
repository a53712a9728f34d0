"""The cheap test for a jump, which picks the batch entries that are worth a model of two branches.

The batch is flattened to e entries, of which c are candidates. Each has n results in d inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.jumps.levels import aligned_levels, refined_by_level, splits_some_level
from gpsample.engine.gp.jumps.search import (
    FEWEST_ON_BRANCH,
    LEAST_GAIN,
    clarity_of,
    likeliest_split,
)
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import take_rows

_MOST_SEARCHED = 200  # results
_CLARITY = 4.0  # of a split that is worth fitting; see `Split`
_CLARITY_IF_PROMISING = 2.5  # until the fit of the branches has corrected its labels
_NOISY = 0.05  # the variance between repeats, as a share of the results'
_WIDE_GAP = 0.3  # between two results that are next in size, as a share of the results' range
_LEVEL_LENGTHSCALE = 2.0  # in the search, as a multiple of the distance from first to last level


class JumpCandidates(NamedTuple):
    """The entries that seem to jump."""

    entries: Tensor  # [c], their indices
    second: Tensor  # [c, n], true for the results on the second branch
    searched: Tensor  # [c, n], true for the results whose branch has been looked for


class _Searched(NamedTuple):
    """The m results of some entries among which a split is sought."""

    x: Tensor  # [c, m, d]
    y: Tensor  # [c, m]
    lengthscale: Tensor  # [c, d]
    rows: Tensor  # [c, m], their indices among the n


@dataclass(frozen=True, eq=False)
class JumpScreen:
    """The `data` of a `smooth` model, as the search for a jump sees them.

    Any fidelity is one more input, and gradients play no part.

    Attributes:
        start: That of the last fit, which says where a jump was found.
    """

    smooth: FitRecord
    data: Observations
    start: WarmStart | None

    def flat(self, values: Tensor) -> Tensor:
        """Return `values` [..., *], with the batch's dimensions as one: [e, *]."""
        return values.reshape(-1, *values.shape[len(self.smooth.batch_shape) :])

    def with_level(self, values: Tensor, share: float) -> Tensor:
        """Return `values` [..., d] of the inputs, and this `share` of any fidelity's range."""
        if self.data.levels is None:
            return values
        return pad(values, (0, 1), value=share * (self.smooth.tasks - 1))

    @cached_property
    def points(self) -> Tensor:
        """The inputs [..., n, d], with the level as one more column if there are fidelities."""
        x = self.data.x.expand(*self.data.y.shape, -1)
        return x if self.data.levels is None else torch.cat([x, self.data.levels[..., None]], -1)

    @property
    def x(self) -> Tensor:
        """The `points`, as [e, n, d]."""
        return self.flat(self.points)

    @cached_property
    def y(self) -> Tensor:
        """The results [e, n], less any offsets between the levels; NaN where masked."""
        y = self.flat(self.data.results)
        if self.data.levels is None:
            return y
        x = self.flat(self.data.x / self.smooth.samples.span[..., None, :])
        return aligned_levels(x, y, self.flat(self.data.levels), self.smooth.tasks)

    def candidates(
        self, search_all: bool, fit_exact: Callable[..., FitRecord]
    ) -> JumpCandidates | None:
        """Return the entries that seem to jump, or None if none does.

        Args:
            search_all: Whether to search even the entries that show no sign of a jump.
            fit_exact: `Kriging.fit` with no window, to prove a jump on some of many results.
        """
        entries = self._is_due(search_all).nonzero()[:, 0]
        if len(entries) == 0:
            return None
        searched = self._searched(entries)
        x, y, lengthscale, rows = searched
        has_levels = self.data.levels is not None
        earlier_second = self._earlier_second[entries]
        jumped_before = earlier_second.any(-1)
        split = likeliest_split(x, y, lengthscale, start=earlier_second.gather(-1, rows))
        if has_levels:
            split = refined_by_level(split, x, y, lengthscale, self.smooth.tasks)

        # One wrong label blurs a split, and the fit of the branches may correct that.
        is_promising = (split.gain > 2 * LEAST_GAIN) | jumped_before
        least_clarity = torch.where(is_promising, _CLARITY_IF_PROMISING, _CLARITY)
        # Where repeats disagree, the search can pick labels to suit the noise.
        least_clarity = least_clarity.masked_fill(self._has_noisy_repeats()[entries], 2 * _CLARITY)
        is_likely = (split.gain > LEAST_GAIN) & (split.clarity > least_clarity)
        if has_levels:
            is_likely &= splits_some_level(y, x[..., -1], split.second, self.smooth.tasks)
        is_large = y.shape[-1] < self.y.shape[-1] or self.smooth.window is not None
        if is_large and (is_likely & ~jumped_before).any():
            is_likely &= jumped_before | self._proves_jump(entries, searched, fit_exact)

        entries = entries[is_likely]
        if len(entries) == 0:
            return None
        none = torch.zeros_like(earlier_second)
        return JumpCandidates(
            entries=entries,
            second=none.scatter(-1, rows, split.second)[is_likely],
            searched=none.scatter(-1, rows, True)[is_likely],
        )

    def is_clear(self, entries: Tensor, second: Tensor) -> Tensor:
        """Return whether [c] the `second` branch [c, n] is far from the first at their border.

        The two sides of a peak or of a kink meet there.
        """
        x, y, lengthscale, rows = self._searched(entries)
        return clarity_of(x, y, lengthscale, second.gather(-1, rows)) > _CLARITY

    def _is_due(self, search_all: bool) -> Tensor:
        """[e], true for the entries that are searched now.

        A search costs about a third of a fit. So it comes with each batch and each fresh search for
        hyperparameters, and otherwise only where a jump was found before, or results have a gap.
        """
        gaps = self.y.sort(stable=True).values.diff().nan_to_num(0)
        is_varied = (gaps > 0).sum(-1) > 2  # an output that says only pass or fail has no branches
        if self.start is None or search_all:
            return is_varied
        between_branches = gaps[:, FEWEST_ON_BRANCH - 1 : 1 - FEWEST_ON_BRANCH]
        has_gap = between_branches.amax(-1) > _WIDE_GAP * gaps.sum(-1)
        return is_varied & (has_gap | self._earlier_second.any(-1))

    @property
    def _earlier_second(self) -> Tensor:
        """[e, n], true for the results that the last fit had on a second branch."""
        second = None if self.start is None else self.start.jumped
        if second is None:
            return torch.zeros_like(self.y, dtype=torch.bool)
        return self.flat(pad(second, (0, self.data.y.shape[-1] - second.shape[-1])))

    def _searched(self, entries: Tensor) -> _Searched:
        y = self.y[entries]
        rows = strided_rows(y.isfinite(), min(y.shape[-1], _MOST_SEARCHED)).sort().values
        lengthscale = self.flat(self.smooth.kernel_parameters["lengthscale"])[entries]
        return _Searched(
            x=take_rows(self.x[entries], rows),
            y=y.gather(-1, rows),
            lengthscale=self.with_level(lengthscale, _LEVEL_LENGTHSCALE),
            rows=rows,
        )

    def _has_noisy_repeats(self) -> Tensor:
        """[e], true where noise between repeated runs is a good part of the variation."""
        designs = self.data.designs
        if designs is None:
            return torch.zeros_like(self.y[:, 0], dtype=torch.bool)
        used = self.data.used
        y = self.data.y.where(used, 0)
        _, scatter = designs.mean_and_scatter(y.unsqueeze(-2), weight=used.to(y))
        repeats = used.sum(-1) - designs.mask.sum(-1)
        noise_variance = scatter.sum((-2, -1)) / repeats.clamp_min(1)
        variance = (self.y - self.y.nanmean(-1, keepdim=True)).square().nanmean(-1)
        return noise_variance.flatten() > _NOISY * variance

    def _proves_jump(
        self, entries: Tensor, searched: _Searched, fit_exact: Callable[..., FitRecord]
    ) -> Tensor:
        """[c], true where a fit of the `searched` results alone has a jump. That costs far less."""
        noise = self.data.std
        if noise is not None:
            noise = self.flat(noise)[entries].gather(-1, searched.rows)
        model = fit_exact(
            searched.x, searched.y, mask=searched.y.isfinite(), noise=noise, jumps=True
        )
        if model.jump is None:
            return torch.zeros_like(entries, dtype=torch.bool)
        return model.jump.border.found
