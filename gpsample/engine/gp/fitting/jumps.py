"""Replacing a smooth model by one of two branches, where the results give evidence of a jump.

`JumpScreen` proposes a split of the results. Each branch then gets a model, results move to the
branch that predicts them better, and a classifier learns the border. All that is kept only if it is
clearly likelier than the smooth model. The letters are c candidates, which are some of the batch's
entries, n results and d inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import computing, map_tensors
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.fitting.jump_screening import JumpCandidates, JumpScreen
from gpsample.engine.gp.jumps.branched import SURE, Border
from gpsample.engine.gp.jumps.search import FEWEST_ON_BRANCH
from gpsample.engine.gp.record import FitRecord, Jump
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.warps import Focus

FEWEST_RESULTS = 10  # among which a jump is looked for
_EVIDENT = 10.0  # the gain in log-likelihood, after the border has been paid for
_RELABELLINGS = 2  # rounds in which results may change their branch
_STD_IN_ERROR = 0.1  # the share of a prediction's std that counts as an error too
_FLAT_VARIANCE = 1e-16  # σ² of a branch whose results are all the same


class _Branches(NamedTuple):
    """The `models` [2, c] of both branches, and which results [c, n] are on the `second`."""

    models: FitRecord
    second: Tensor


@dataclass(frozen=True, eq=False)
class JumpFit:
    """Looks for a jump in each entry of `data`, which has this `smooth` model.

    The evidence is that of the values alone, with any fidelity as one more input. The branches
    then get the gradients and the levels too.

    Attributes:
        fit: Fits a smooth model, with the settings and the window of this one.
        fit_exact: The same with no window.
        gradients: [..., n, d], if the model has any.
        start: That of the last fit, which says where a jump was found.
        search_all: Whether to search even the entries that show no sign of a jump.
    """

    fit: Callable[..., FitRecord]
    fit_exact: Callable[..., FitRecord]
    smooth: FitRecord
    data: Observations
    gradients: Tensor | None
    focus: Focus | None
    start: WarmStart | None
    search_all: bool

    def model(self) -> FitRecord:
        """Return the `smooth` model, or one in which the entries with a jump have two branches."""
        if self.data.y.shape[-1] < FEWEST_RESULTS:
            return self.smooth
        screen = self._screen
        with computing():
            candidates = screen.candidates(self.search_all, self.fit_exact)
            if candidates is None:
                return self.smooth
            entries = candidates.entries
            branches = self._fit_and_relabel(candidates)
            jumps = screen.is_clear(entries, branches.second)
            if not jumps.any():
                return self.smooth
            if branches.models.window != self.smooth.window:
                return self._without_window().model()

            # Under a window, the searched results have proved the jump.
            is_proved = self.smooth.window is not None
            gain = math.inf if is_proved else self._gain(entries, branches)
            if not (jumps & (gain > _EVIDENT)).any():  # the border can only cost more
                return self.smooth
            origin, width = self._unit_cube
            x = screen.flat((screen.points - origin) / width)[entries]
            classifier = Classifier.fit(x, branches.second, used=screen.y[entries].isfinite())
            jumps = jumps & (gain + self._of_labels(entries, branches, classifier) > _EVIDENT)
            if not jumps.any():
                return self.smooth
            return self._whole_batch(entries, branches, classifier, jumps)

    @cached_property
    def _screen(self) -> JumpScreen:
        return JumpScreen(self.smooth, self.data, self.start)

    @cached_property
    def _unit_cube(self) -> tuple[Tensor, Tensor]:
        """The origin and the width [..., 1, d] of a study's unit cube, or else of the samples."""
        x = self.data.x.expand(*self.data.y.shape, -1)
        used = self.data.used[..., None]
        low = x.where(used, math.inf).amin(-2, keepdim=True)
        if self.data.widths is None:
            extent = x.where(used, -math.inf).amax(-2, keepdim=True) - low
            origin = low.nan_to_num(posinf=0)
            width = extent.where(extent > 0, 1)
        else:
            origin = torch.zeros_like(low)
            width = torch.ones_like(low)
        return self._screen.with_level(origin, 0), self._screen.with_level(width, 1)

    def _without_window(self) -> "JumpFit":
        """This search on the exact model, for branches with too few designs to fill a window."""
        data = self.data
        exact = self.fit_exact(
            data.x,
            data.y,
            mask=data.used,
            noise=data.std,
            focus=self.focus,
            widths=data.widths,
        )
        return replace(self, fit=self.fit_exact, smooth=exact)

    # The candidates' branches, from the values alone

    def _fit_and_relabel(self, candidates: JumpCandidates) -> _Branches:
        """The branches, once each result is on the one that predicts it better."""
        entries, second, searched = candidates
        x = self._screen.x[entries]
        y = self._screen.y[entries]
        used = y.isfinite()
        labelled = used & searched

        def fit_branches() -> FitRecord:
            masks = torch.stack([~second, second]) & labelled
            return _constant_where_flat(self._fit_values(entries, masks, _no_warp(y)).latent)

        models = fit_branches()
        for _ in range(_RELABELLINGS):
            relabelled = _relabelled(models, x, y, second, labelled)
            if torch.equal(relabelled, second) and torch.equal(labelled, used):
                break
            second = relabelled
            labelled = used
            models = fit_branches()
        return _Branches(models, second)

    def _fit_values(self, entries: Tensor, masks: Tensor, focus: Focus | None) -> FitRecord:
        """Models [k, c] of the results in the `masks` [k, c, n], with no gradients."""
        screen = self._screen
        noise = self.data.std
        widths = self.data.widths
        return self.fit(
            screen.x[entries],
            screen.y[entries].expand_as(masks),
            mask=masks,
            noise=None if noise is None else screen.flat(noise)[entries].expand_as(masks),
            focus=focus,
            widths=None if widths is None else screen.with_level(screen.flat(widths)[entries], 1),
        )

    def _of_labels(self, entries: Tensor, branches: _Branches, classifier: Classifier) -> Tensor:
        """The log-likelihood [c] of each result's branch, under a border that has not seen it."""
        used = self._screen.y[entries].isfinite()
        margins = classifier.left_out.where(~branches.second, -classifier.left_out)
        return torch.special.log_ndtr(margins).where(used, 0).sum(-1)

    def _gain(self, entries: Tensor, branches: _Branches) -> Tensor:
        """The log-likelihood [c] that two branches gain over the smooth model, given the labels."""
        used = self._screen.y[entries].isfinite()
        of_branches = branches.models.log_likelihood.sum(0)
        if self.smooth.process.has_side_data:
            of_smooth = self._fit_values(entries, used[None], focus=None).log_likelihood[0]
        else:
            of_smooth = self.smooth.log_likelihood.flatten()[entries]
        # The second branch has further hyperparameters, as in the Bayesian information criterion.
        hyperparameters = self._screen.points.shape[-1] + 2
        penalty = hyperparameters / 2 * branches.second.sum(-1).clamp_min(1).log()
        return of_branches - penalty - of_smooth

    # The model of the whole batch, from all that is known

    def _whole_batch(
        self, candidates: Tensor, branches: _Branches, classifier: Classifier, jumps: Tensor
    ) -> FitRecord:
        """The model with two branches in those `candidates` [c] where `jumps` [c] holds.

        Any other entry has the smooth model as both of its branches.
        """
        smooth = self.smooth
        entries = candidates[jumps]
        classifier = map_tensors(lambda field: field[jumps], classifier)
        border = self._border(entries, classifier, branches.second[jumps])
        on_second = border.second | ~border.found[..., None]
        masks = torch.stack([~border.second, on_second]) & self.data.used

        if smooth.process.has_side_data:
            fitted = self._fit_with_side_data(masks, _no_warp(self.data.y), start=None)
            optima = [self._screen.flat(branch)[entries] for branch in fitted.optima]
            choice = [self._screen.flat(branch)[entries] for branch in fitted.choice]
        else:
            optima = list(branches.models.optima[:, jumps])
            choice = list(branches.models.choice[:, jumps])
        warp_choice = smooth.warp_choice
        if warp_choice is not None:  # a branch has no warp
            warp_choice = torch.stack([warp_choice * ~border.found] * 2)
        start = WarmStart(
            optima=torch.stack([self._placed(branch, entries, smooth.optima) for branch in optima]),
            choice=torch.stack([self._placed(branch, entries, smooth.choice) for branch in choice]),
            warp_choice=warp_choice,
        )
        models = self._fit_with_side_data(masks, self.focus, start)
        models = _constant_where_flat(models, border.found)

        # The next search for hyperparameters is of all the results, so it starts from their optima.
        return replace(
            models[0],
            jump=Jump(models[1].latent, border),
            optima=smooth.optima,
            choice=smooth.choice,
            warp_choice=smooth.warp_choice,
        )

    def _border(self, entries: Tensor, classifier: Classifier, second: Tensor) -> Border:
        """The border of the whole batch, from the `classifier` and labels of these `entries`."""
        used = self.data.used

        def for_whole_batch(field: Tensor) -> Tensor:
            """The other entries get a copy of the first one's classifier, which they ignore."""
            copies = field[0].expand((*self.smooth.batch_shape, *field.shape[1:])).contiguous()
            return self._placed(field, entries, copies)

        classifier = map_tensors(for_whole_batch, classifier)
        always = torch.ones_like(entries, dtype=torch.bool)
        has_jump = self._placed(always, entries, torch.zeros_like(used[..., 0]))
        origin, width = self._unit_cube
        return Border(
            classifier=classifier,
            found=has_jump,
            x=self._screen.points.contiguous(),
            second=self._placed(second, entries, torch.zeros_like(used)),
            left_out=classifier.left_out.where(has_jump[..., None], SURE),
            origin=origin,
            width=width,
        )

    def _placed(self, values: Tensor, entries: Tensor, others: Tensor) -> Tensor:
        """`others`, which is of the whole batch, with these `values` in the flat `entries`."""
        return self._screen.flat(others).index_copy(0, entries, values).reshape(others.shape)

    def _fit_with_side_data(
        self, masks: Tensor, focus: Focus | None, start: WarmStart | None
    ) -> FitRecord:
        """Models [2, ...] of all that is known in the `masks`; as at `start`, if there is one."""
        data = self.data
        return self.fit(
            data.x,
            data.y.expand_as(masks),
            mask=masks,
            noise=None if data.std is None else data.std.expand_as(masks),
            gradients=None if self.gradients is None else self.gradients.expand(*masks.shape, -1),
            levels=data.levels,
            level_count=self.smooth.tasks,
            focus=focus,
            start=start,
            optimize=start is None,
            widths=data.widths,
        )


def _relabelled(
    models: FitRecord, x: Tensor, y: Tensor, second: Tensor, labelled: Tensor
) -> Tensor:
    """[c, n], true for the results `y` that the second of the `models` [2, c] predicts better.

    The models were fitted to the `labelled` results, by their `second` branch. An entry keeps its
    labels if a branch would be left with too few.
    """
    is_fitted = torch.stack([~second, second]) & labelled
    left_out = models.process.loo(strict=False)
    predicted = models.process.predict(x)
    mean = left_out.mean.where(is_fitted, predicted.mean)
    std = left_out.std.where(is_fitted, predicted.std)
    first_error, second_error = (y - mean).abs() + _STD_IN_ERROR * std

    margin = 1 + 2 * labelled  # a labelled result moves only if that cuts its error to a third
    moves = (second_error * margin < first_error).where(
        ~second, first_error * margin < second_error
    )
    used = y.isfinite()
    relabelled = second ^ (moves & used)
    smaller_branch = torch.stack([relabelled, ~relabelled & used]).sum(-1).amin(0)
    return relabelled.where((smaller_branch >= FEWEST_ON_BRANCH)[:, None], second)


def _no_warp(y: Tensor) -> Focus:
    """The focus that rules out a warp of the results `y` [..., n]."""
    nowhere = torch.full_like(y[..., :1], math.nan)
    return Focus(nowhere, nowhere)


def _constant_where_flat(model: FitRecord, entries: Tensor | bool = True) -> FitRecord:
    """`model`, which is sure of a branch of these `entries` if its results are all the same."""
    variance = model.variance.masked_fill(model.samples.flat & entries, _FLAT_VARIANCE)
    return replace(model, variance=variance)
