"""The searches of the default strategy, each of which offers a point to the seeds that it suits."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.acquisition.improvement import log_ei
from gpsample.engine.optimize.ascent import SCORE_ONLY, Maxima
from gpsample.engine.search import local_minima
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.greedy import Greedy, choose
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample.goals.optimum.landscape import Landscape
from gpsample.goals.optimum.quadratic_trust_region import QuadraticTrustRegion
from gpsample_kernels import take_rows

_PICKS_PER_SURVEY = 10
_MOST_LOCAL_INPUTS = 30  # for a quadratic, as its curvature has d²/2 unknowns
_POOR_MODEL = 0.25  # the share of the variation that it leaves unexplained
_CENTRALITY = Objective(lambda points: -(points.x - 0.5).square().sum(-1))


class Offer(NamedTuple):
    """A point that one search would run next.

    Attributes:
        x: A point [b, 1, d] for each seed.
        accepted: [b, 1], true for the seeds that should run theirs.
        unanimous: Whether they are known to be all the seeds, so no other search need be asked.
    """

    x: Tensor
    accepted: Tensor
    unanimous: bool = False

    def instead_of(self, other: Tensor) -> Tensor:
        """Return its point [b, 1, d] for the seeds that accept it, and `other` for the rest."""
        return self.x.where(self.accepted[..., None], other)


def first_accepted(offers: Sequence[Offer | None], otherwise: Tensor) -> Tensor:
    """Return each seed's point [b, 1, d] of the first offer that it accepts, if any."""
    x = otherwise
    for offer in reversed(offers):
        if offer is not None:
            x = offer.instead_of(x)
    return x


class LocalSearch:
    """The steps of a quadratic trust region around the best sample, during one batch.

    Attributes:
        trusted: [b, 1], true for the seeds whose quadratic predicts well enough to be used.
    """

    def __init__(
        self,
        strategy: Greedy,
        believer: Believer,
        landscape: Landscape,
        *,
        tolerance: float,
        without: str | None,
    ) -> None:
        self._strategy = strategy
        self._landscape = landscape
        self._tolerance = tolerance
        self._region: QuadraticTrustRegion | None = None
        if believer.known.shape[-1] <= _MOST_LOCAL_INPUTS and without != "local-model":
            self._region = QuadraticTrustRegion.around_best(
                believer.scene.unwarped(),
                count=believer.batch,
                noise=_noise_at_best(believer).where(landscape.noisy, torch.inf),
                without=without,
            )
        if self._region is None:
            self.trusted = torch.zeros_like(landscape.noisy)
        else:
            self.trusted = self._region.trusted
        self._paying = self.trusted

    def offer(self, believer: Believer) -> Offer | None:
        """Return the next step, for the seeds whose steps pay; None if there are no such seeds."""
        total, dim = believer.known.shape[-2:]
        if self._region is None or believer.picked >= 2 * dim:  # enough for the next fit
            return None
        self._region = self._region.expecting(believer.known[:, total - believer.picked :])
        x, gain = self._region.step(self._strategy)
        if believer.picked == 0:  # it speaks for the batch, as the later points are there to inform
            is_due = self._landscape.may_descend_to(believer, x)
            self._paying = self._paying & (gain > self._tolerance) & is_due
        share = self._paying.double().mean().item()
        if share == 0:
            self._region = None
            return None
        return Offer(x, accepted=self._paying, unanimous=share == 1)


def _noise_at_best(believer: Believer) -> Tensor:
    """The noise's std [b, 1] at the best sample, in the output's own units."""
    samples = believer.observed
    unwarped = believer.scene.unwarped_loss
    return unwarped(samples.best + samples.noise_std) - unwarped(samples.best)


class Survey(NamedTuple):
    """What one ascent on the Kriging model found, which serves several points of a batch."""

    mean_minimum: Tensor  # [b, 1, d]
    other_minima: Maxima  # of the basins but the best sample's
    criterion_peaks: Maxima  # of the strategy's objective


class GlobalSearch:
    """The search of the whole cube by the strategy's objective, such as EI, during one batch."""

    def __init__(self, strategy: Greedy) -> None:
        self._strategy = strategy
        self._latest: Survey | None = None

    def survey(self, believer: Believer) -> Survey:
        """Return the survey for the believer's next point, which is a new one only now and then."""
        if self._latest is None or believer.picked % _PICKS_PER_SURVEY == 0:
            self._latest = self._new_survey(believer)
        return self._latest

    def best_point(self, believer: Believer, survey: Survey) -> Tensor:
        """Return the point [b, 1, d] of the `survey` at which the objective is now highest."""
        strategy = self._strategy
        peaks = survey.criterion_peaks
        if believer.picked:  # the batch's earlier points have changed the scores
            objective = strategy.objective(believer)
            peaks = strategy.maximise(believer, objective, peaks.x[:, None], budget=SCORE_ONLY)
        return choose(believer, peaks)

    def _new_survey(self, believer: Believer) -> Survey:
        """All three searches share one ascent, and so every prediction."""
        strategy = self._strategy
        starts = strategy.starts * min(believer.batch, 2)
        size = max(strategy.candidates // 2, 1)
        anywhere = believer.candidates(starts, size)
        in_basins = local_minima.candidates_in_basins(believer, believer.ranking, starts, size)
        searches = [
            (LOCAL, anywhere),
            (local_minima.OPTIMISTIC, in_basins),
            (strategy.objective(believer), anywhere),
        ]
        lowest, minima, peaks = strategy.maximise_together(
            believer, searches, strategy.budget_for(believer)
        )
        return Survey(
            mean_minimum=take_rows(lowest.x, lowest.best()),
            other_minima=local_minima.outside_best_basin(believer, minima.first(strategy.starts)),
            criterion_peaks=peaks,
        )


def offer_mean_minimum(
    believer: Believer, landscape: Landscape, survey: Survey, tolerance: float, among: Tensor
) -> Offer:
    """Return the minimum of the Kriging mean, for those `among` [b, 1] the seeds where it pays."""
    x = survey.mean_minimum
    predicted = believer.at(x)
    gain = log_ei(predicted.mean, predicted.std, believer.best).exp()
    accepted = among & (gain > tolerance * believer.loss_scale)
    accepted &= believer.found[:, None] & believer.is_new(x) & believer.scene.rules.allows(x)
    accepted &= landscape.may_descend_to(believer, x)
    return Offer(x, accepted)


def offer_other_minimum(
    believer: Believer, landscape: Landscape, survey: Survey, tolerance: float
) -> Offer:
    """Return the most promising minimum of another basin whose depth is still uncertain.

    EI would not think such a point worth a run.
    """
    minima = survey.other_minima
    eligible = local_minima.depth_is_uncertain(
        believer, believer.at(minima.x), tolerance=tolerance, rugged=landscape.rugged
    )
    eligible &= (minima.violation == 0) & believer.is_new(minima.x)
    eligible &= believer.found[:, None] & ~landscape.noisy
    eligible &= ~landscape.only_polishes(believer, minima.x)
    return Offer(take_rows(minima.x, minima.best(eligible)), eligible.any(-1, keepdim=True))


def offer_exploration(
    strategy: Greedy, believer: Believer, landscape: Landscape, despite_noise: bool
) -> Offer | None:
    """Return the exploration GP's point, for the rugged functions; None if there are none."""
    accepted = landscape.rugged & believer.found[:, None] & (~landscape.noisy | despite_noise)
    if not accepted.any():
        return None
    return Offer(landscape.explorer(believer).pick(strategy, believer), accepted)


def offer_centre(
    strategy: Greedy, believer: Believer, landscape: Landscape, fallback: Tensor
) -> Offer:
    """Return the allowed point nearest the centre, for the seeds whose model explains little.

    Among many inputs, the optimum is √2 times as far from a random point as from the centre. The
    search starts from the allowed point `fallback` [b, 1, d] if the centre itself is not allowed.
    """
    scene = believer.scene
    exploration_gp = landscape.exploration_gp
    start = scene.allowed.or_else(torch.full_like(fallback, 0.5), fallback)
    centre = choose(
        believer, strategy.maximise(believer, _CENTRALITY, start[:, None], budget=SCORE_ONLY)
    )
    accepted = exploration_gp.unexplained > _POOR_MODEL
    accepted &= ~exploration_gp.is_near(believer, centre)
    accepted &= scene.rules.allows(centre) & (scene.failure_excess(centre) <= 0)
    return Offer(centre, accepted)
