"""Replacing a smooth model by one of two branches, where the results give evidence of a jump.

The letters are c candidates, which are some of the batch's entries, and n results.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import computing, map_tensors
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.data import Data
from gpsample.engine.gp.jumps.branched import Border
from gpsample.engine.gp.jumps.levels import aligned, mended, parts_a_level
from gpsample.engine.gp.jumps.search import FEWEST, GAIN, clarity_of, likeliest_split
from gpsample.engine.gp.model import Jump, KrigingModel
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.subsets import strided_rows
from gpsample.engine.models.warps import Focus
from gpsample_kernels import take_rows

FEWEST_RESULTS = 10
_MOST_SEARCHED = 200
_CLARITY = 4.0  # of a split that is worth fitting; see `Split`
_LEAST_CLARITY = 2.5  # of a promising one, until its labels have been mended
_EVIDENT = 10.0  # in log-likelihood, after the border has been paid for
_NOISY = 0.05  # of the results' variance
_WIDE_GAP = 0.3  # of the results' range
_RELABELLINGS = 2
_LEVEL_LENGTHSCALE = 2.0  # in the search, as a multiple of the distance from first to last level


class _Branches(NamedTuple):
    """The models [2, c] of the first and the second branch, and the results [c, n] on that."""

    models: KrigingModel
    second: Tensor


@dataclass(frozen=True, eq=False)
class JumpFit:
    """Looks for a jump in each entry of `data`, which has this `smooth` model.

    The evidence is that of the values alone, with any fidelity as one more input. The branches
    then get the gradients and the levels too.

    Attributes:
        fit: `Kriging.fit` of a smooth model, with the settings and the window of this one.
        fit_exact: The same with no window.
        gradients: [..., n, d], if the model has any.
        start: That of the last fit, which says where a jump was found.
        afresh: Whether to search every entry.
    """

    fit: Callable[..., KrigingModel]
    fit_exact: Callable[..., KrigingModel]
    smooth: KrigingModel
    data: Data
    gradients: Tensor | None
    focus: Focus | None
    start: WarmStart | None
    afresh: bool

    def model(self) -> KrigingModel:
        """`smooth`, or a model whose entries with a jump have two branches."""
        if self.data.y.shape[-1] < FEWEST_RESULTS:
            return self.smooth
        with computing():
            entries, second, searched = self._candidates()
            if len(entries) == 0:
                return self.smooth
            branches = self._relabelled(entries, second, searched)
            if not (clear := self._is_clear(entries, branches.second)).any():
                return self.smooth
            if branches.models.window != self.smooth.window:
                return self._without_window().model()
            origin, width = self._box
            x = self._flat((self._points - origin) / width)[entries]
            border = Classifier.fit(x, branches.second, used=self._y[entries].isfinite())
            evident = clear
            if self.smooth.window is None:  # under a window, the searched results have proved it
                evident = clear & (self._evidence(entries, branches, border) > _EVIDENT)
            if not evident.any():
                return self.smooth
            return self._joined(
                entries[evident], map_tensors(lambda t: t[evident], border), branches, evident
            )

    @cached_property
    def _points(self) -> Tensor:
        """[..., n, d], or with fidelities [..., n, d + 1]."""
        x, levels = self.data.x.expand(*self.data.y.shape, -1), self.data.levels
        return x if levels is None else torch.cat([x, levels[..., None]], -1)

    @property
    def _x(self) -> Tensor:
        return self._flat(self._points)

    @cached_property
    def _y(self) -> Tensor:
        y = self._flat(self.data.y.where(self.data.used, math.nan))
        if self.data.levels is None:
            return y
        x = self._flat(self.data.x / self.smooth.samples.span[..., None, :])
        return aligned(x, y, self._flat(self.data.levels), self.smooth.tasks)

    @property
    def _earlier(self) -> Tensor:
        """[entries, n], true for the results that the last fit had on a second branch."""
        if self.start is None or (second := self.start.jumped) is None:
            return torch.zeros_like(self._y, dtype=torch.bool)
        return self._flat(pad(second, (0, self.data.y.shape[-1] - second.shape[-1])))

    @property
    def _box(self) -> tuple[Tensor, Tensor]:
        """The origin and the width [..., 1, d] of a study's unit cube, or else of the samples."""
        x, used = self.data.x.expand(*self.data.y.shape, -1), self.data.used[..., None]
        low = x.where(used, math.inf).amin(-2, keepdim=True)
        if self.data.widths is not None:
            return self._with_level(torch.zeros_like(low), 0), self._with_level(
                torch.ones_like(low), 1
            )
        width = x.where(used, -math.inf).amax(-2, keepdim=True) - low
        origin = self._with_level(low.nan_to_num(posinf=0), 0)
        return origin, self._with_level(width.where(width > 0, 1), 1)

    def _without_window(self) -> "JumpFit":
        """This search on the exact model, for branches with too few designs to fill a window."""
        data = self.data
        exact = self.fit_exact(
            data.x, data.y, mask=data.used, noise=data.std, focus=self.focus, widths=data.widths
        )
        return replace(self, fit=self.fit_exact, smooth=exact)

    def _with_level(self, values: Tensor, share: float) -> Tensor:
        """`values` [..., d] of the inputs, and this `share` of the range of any fidelity."""
        if self.data.levels is None:
            return values
        return pad(values, (0, 1), value=share * (self.smooth.tasks - 1))

    def _flat(self, values: Tensor) -> Tensor:
        """`values` with one batch dimension."""
        return values.reshape(-1, *values.shape[len(self.smooth.batch_shape) :])

    def _candidates(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries [c] that seem to jump, their second branches [c, n], and what was searched.

        Of many results, only some [c, n] are searched.
        """
        entries = self._due().nonzero()[:, 0]
        if len(entries) == 0:
            return entries, entries, entries
        x, y, lengthscale, rows = self._sample(entries)
        earlier = self._earlier[entries]
        split = likeliest_split(x, y, lengthscale, earlier.gather(-1, rows))
        if self.data.levels is not None:
            split = mended(split, x, y, lengthscale, self.smooth.tasks)
        # One wrong label blurs a split, and the fit of the branches may mend that.
        promising = (split.gain > 2 * GAIN) | earlier.any(-1)
        clarity = torch.where(promising, _LEAST_CLARITY, _CLARITY)
        # Where repeats disagree, the search can pick labels to suit the noise.
        clarity = clarity.masked_fill(self._repeats_scatter()[entries], 2 * _CLARITY)
        likely = (split.gain > GAIN) & (split.clarity > clarity)
        if self.data.levels is not None:
            likely &= parts_a_level(y, x[..., -1], split.second, self.smooth.tasks)
        in_part = y.shape[-1] < self._y.shape[-1] or self.smooth.window is not None
        if in_part and (likely & ~earlier.any(-1)).any():
            likely &= earlier.any(-1) | self._jumps_in(entries, x, y, rows)
        second = torch.zeros_like(earlier).scatter(-1, rows, split.second)
        searched = torch.zeros_like(second).scatter(-1, rows, True)
        return entries[likely], second[likely], searched[likely]

    def _repeats_scatter(self) -> Tensor:
        """[entries], true where noise between repeated runs is a good part of the variation."""
        designs, used = self.data.designs, self.data.used
        if designs is None:
            return torch.zeros_like(self._y[:, 0], dtype=torch.bool)
        y = self.data.y.where(used, 0)
        squares = designs.average(y.unsqueeze(-2), used.to(y))[1].sum((-2, -1))
        noise = squares / (used.sum(-1) - designs.mask.sum(-1)).clamp_min(1)
        variance = (self._y - self._y.nanmean(-1, keepdim=True)).square().nanmean(-1)
        return noise.flatten() > _NOISY * variance

    def _jumps_in(self, entries: Tensor, x: Tensor, y: Tensor, rows: Tensor) -> Tensor:
        """[c], true where these few `rows` prove a jump, which costs far less to try than all."""
        std = self.data.std
        noise = None if std is None else self._flat(std)[entries].gather(-1, rows)
        jump = self.fit_exact(x, y, mask=y.isfinite(), noise=noise, jumps=True).jump
        return torch.zeros_like(entries, dtype=torch.bool) if jump is None else jump.border.found

    def _sample(self, entries: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points and results that are searched, their lengthscales, and their rows."""
        x, y = self._x[entries], self._y[entries]
        rows = strided_rows(y.isfinite(), min(y.shape[-1], _MOST_SEARCHED)).sort().values
        lengthscale = self._flat(self.smooth.lengthscale)[entries]
        lengthscale = self._with_level(lengthscale, _LEVEL_LENGTHSCALE)
        return take_rows(x, rows), y.gather(-1, rows), lengthscale, rows

    def _is_clear(self, entries: Tensor, second: Tensor) -> Tensor:
        """[c], true where the branches are far apart at the border. A peak's or a kink's meet."""
        x, y, lengthscale, rows = self._sample(entries)
        return clarity_of(x, y, lengthscale, second.gather(-1, rows)) > _CLARITY

    def _due(self) -> Tensor:
        """The entries that are searched now.

        A search costs about a third of a fit. So it comes with each batch and each fresh search for
        hyperparameters, and otherwise only where a jump was found before, or results have a gap.
        """
        y, start = self._y, self.start
        steps = y.sort(stable=True).values.diff().nan_to_num(0)
        varied = (steps > 0).sum(-1) > 2  # an output that says only pass or fail has no branches
        if start is None or self.afresh:
            return varied
        gap = steps[:, FEWEST - 1 : 1 - FEWEST].amax(-1) > _WIDE_GAP * steps.sum(-1)
        return varied & (gap | self._earlier.any(-1))

    def _fit_values(self, entries: Tensor, masks: Tensor, focus: Focus | None) -> KrigingModel:
        """Models [k, c] of the results in the `masks` [k, c, n], with no gradients."""
        noise, widths = self.data.std, self.data.widths
        return self.fit(
            self._x[entries],
            self._y[entries].expand_as(masks),
            mask=masks,
            noise=None if noise is None else self._flat(noise)[entries].expand_as(masks),
            focus=focus,
            widths=None if widths is None else self._with_level(self._flat(widths)[entries], 1),
        )

    def _fit_branches(self, entries: Tensor, second: Tensor, known: Tensor) -> KrigingModel:
        masks = torch.stack([~second, second]) & known
        return _sure_where_flat(
            self._fit_values(entries, masks, _unwarped(self._y[entries])).latent
        )

    def _fit_sides(
        self, masks: Tensor, focus: Focus | None, start: WarmStart | None
    ) -> KrigingModel:
        """Models [2, ...] of all that is known in the `masks`; as at `start`, if there is one."""
        data, gradients = self.data, self.gradients
        return self.fit(
            data.x,
            data.y.expand_as(masks),
            mask=masks,
            noise=None if data.std is None else data.std.expand_as(masks),
            gradients=None if gradients is None else gradients.expand(*masks.shape, -1),
            levels=data.levels,
            level_count=self.smooth.tasks,
            focus=focus,
            start=start,
            optimize=start is None,
            widths=data.widths,
        )

    def _relabelled(self, entries: Tensor, second: Tensor, searched: Tensor) -> _Branches:
        """The branches, once each result is on the one that predicts it better."""
        x, y = self._x[entries], self._y[entries]
        used = y.isfinite()
        known = used & searched
        for turn in range(_RELABELLINGS + 1):
            models = self._fit_branches(entries, second, known)
            if turn == _RELABELLINGS:
                break
            holds = torch.stack([~second, second]) & known
            pairs = zip(models.loo(strict=False), models.predict(x), strict=True)
            mean, std = (left_out.where(holds, seen) for left_out, seen in pairs)
            errors = (y - mean).abs() + 0.1 * std
            margin = 1 + 2 * known  # by which the other branch must be nearer
            moved = (errors[1] * margin < errors[0]).where(~second, errors[0] * margin < errors[1])
            changed = second ^ (moved & used)
            enough = torch.stack([changed, ~changed & used]).sum(-1).amin(0) >= FEWEST
            changed = changed.where(enough[:, None], second)
            if torch.equal(changed, second) and torch.equal(known, used):
                break
            second, known = changed, used
        return _Branches(models, second)

    def _evidence(self, entries: Tensor, branches: _Branches, border: Classifier) -> Tensor:
        """The log-likelihood [c] that two branches and their border gain over the smooth model."""
        used = self._y[entries].isfinite()
        of_labels = torch.special.log_ndtr(
            border.left_out.where(~branches.second, -border.left_out)
        )
        of_branches = branches.models.log_likelihood.sum(0)
        if self.smooth.has_side_data:
            smooth = self._fit_values(entries, used[None], None).log_likelihood[0]
        else:
            smooth = self.smooth.log_likelihood.flatten()[entries]
        # A second branch has hyperparameters of its own, as in the Bayesian information criterion.
        price = (self._points.shape[-1] + 2) / 2 * branches.second.sum(-1).clamp_min(1).log()
        return of_branches + of_labels.where(used, 0).sum(-1) - price - smooth

    def _joined(
        self, entries: Tensor, border: Classifier, branches: _Branches, evident: Tensor
    ) -> KrigingModel:
        """The whole batch. An entry with no jump has the smooth model as both of its branches."""
        smooth, shape = self.smooth, self.smooth.batch_shape

        def placed(values: Tensor, others: Tensor) -> Tensor:
            """`others` [*shape, ...], with these `values` in the `entries`."""
            return self._flat(others).index_copy(0, entries, values).reshape(others.shape)

        def everywhere(values: Tensor) -> Tensor:
            return placed(values, values[0].expand((*shape, *values.shape[1:])).contiguous())

        used = self.data.used
        found = placed(torch.ones_like(entries, dtype=torch.bool), torch.zeros_like(used[..., 0]))
        second = placed(branches.second[evident], torch.zeros_like(used))
        masks = torch.stack([~second, second | ~found[..., None]]) & used
        if smooth.has_side_data:
            fitted = self._fit_sides(masks, _unwarped(self.data.y), None)
            optima, choice = (
                torch.stack([self._flat(side)[entries] for side in sides])
                for sides in (fitted.optima, fitted.choice)
            )
        else:
            optima, choice = branches.models.optima[:, evident], branches.models.choice[:, evident]
        start = WarmStart(
            torch.stack([placed(side, smooth.optima) for side in optima]),
            torch.stack([placed(side, smooth.choice) for side in choice]),
            None if smooth.warp_choice is None else torch.stack([smooth.warp_choice * ~found] * 2),
        )
        sides = _sure_where_flat(self._fit_sides(masks, self.focus, start), found)
        classifier = map_tensors(everywhere, border)
        left_out = classifier.left_out.where(found[..., None], 1e3)
        x = self._points.contiguous()
        jump = Jump(sides[1].latent, Border(classifier, found, x, second, left_out, *self._box))
        # The next search for hyperparameters is of all the results, so it starts from their own.
        warm = smooth.warm_start._asdict()
        return replace(sides[0], jump=jump, **{k: v for k, v in warm.items() if k != "jumped"})


def _unwarped(y: Tensor) -> Focus:
    """The focus that rules out a warp of the results `y` [..., n]."""
    nowhere = torch.full_like(y[..., :1], math.nan)
    return Focus(nowhere, nowhere)


def _sure_where_flat(model: KrigingModel, entries: Tensor | bool = True) -> KrigingModel:
    """`model`, taking a branch whose results are all the same to be constant."""
    return replace(model, variance=model.variance.masked_fill(model.samples.flat & entries, 1e-16))
