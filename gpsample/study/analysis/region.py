"""The inputs that meet a study's limits: where they are, how much room, and in how many parts."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError, Values, computing, options, warn
from gpsample.engine.acquisition.improvement import predicted_mean
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.local_minima import optimistic
from gpsample.engine.search.output_limits import OutputLimits, rows_of
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import Infill
from gpsample.space.domain import space_domain
from gpsample.space.pool import Pool
from gpsample.space.rules import space_rules
from gpsample.study.analysis import particles
from gpsample.study.analysis.connectivity import label_parts
from gpsample.study.analysis.membership import Membership
from gpsample_kernels import nearest_distance, nearest_index

# The volume's uncertainty comes from posterior draws at some of the particles, and at a few more
# points where a draw may have its best value.
_DRAWN_PARTICLES = 1024
_DRAWN_OPTIMA = 64
_OPTIMISM = 2.0  # stds, in the search for those optima
_LEAST_PROBABILITY = 0.01  # caps the importance weight of a particle

_MOST_SAMPLES = 2000  # that outline the parts
_LEAST_DEPTH = -1  # stds; a particle that is unlikelier belongs to no known part
_FEWEST_CANDIDATES = 2048  # among which designs are spread


@dataclass(frozen=True, eq=False)
class Part:
    """One connected piece of a region, in the user's units.

    Attributes:
        design: [d], a point well inside: the one farthest from any that is predicted outside.
        volume: Its expected share of the whole space.
        samples: How many samples lie in it. With none, it is only a prediction.
        low, high: [d], the box around it.
    """

    design: Tensor
    volume: float
    samples: int
    low: Tensor
    high: Tensor


class Region:
    """The feasible inputs that meet a goal, as the model had them when `study.region()` was called.

    Volumes are shares of the whole space, measured in logarithms along an input on a log scale.
    With equalities they are shares of what those leave, and with candidates shares of those.
    A point at which a run crashes is outside.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._space = space_rules(scene.rules).space
        self._stream = scene.stream.fork("region")[0]
        self._allowed = space_domain(scene.allowed)
        self._rules = self._allowed.rules
        self._membership = Membership(scene, self._stream)

    def probability(self, x: Values) -> Tensor:
        """Return the probability [..., m] that each of `x` [..., m, d] is inside."""
        points = self._space.read(x, device=self._stream.device, query=True)
        unit = self._space.to_unit(points).flatten(0, -2)
        chance = self._membership.modelled_probability(unit).view(points.shape[:-1])
        return (chance * self._rules.obeyed(points)).to(CPU)

    def contains(self, x: Values) -> Tensor:
        """Return [..., m], true where each of `x` [..., m, d] is predicted to be inside."""
        return self.depth(x) >= 0

    def depth(self, x: Values) -> Tensor:
        """Return how many stds [..., m] the prediction at `x` [..., m, d] lies inside.

        It is negative for a point that is outside.
        """
        points = self._space.read(x, device=self._stream.device, query=True)
        unit = self._space.to_unit(points).flatten(0, -2)
        depth = self._membership.depth(unit).view(points.shape[:-1])
        return depth.where(self._rules.obeyed(points), depth.clamp_max(-1e-9)).to(CPU)

    @property
    def volume(self) -> float:
        """The expected share of the space that is inside."""
        return self._particles.integral

    @cached_property
    def volume_std(self) -> float:
        """How far the `volume` may be off, over functions drawn from the posterior.

        Where a limit follows the best value, each function has its own. The part of the volume that
        lies beyond the predicted region rests on the stds alone, and counts as doubtful too.
        """
        x, log_probability, volume, sampling_error = self._particles
        if volume == 0:
            return 0.0
        is_predicted = self._membership.margin(x) >= 0
        predicted_share = (1 / log_probability.exp()).where(is_predicted, 0).mean().item()
        variance = self._variance_over_draws() + (1 - predicted_share) ** 2 + sampling_error**2
        return volume * variance**0.5

    @cached_property
    def parts(self) -> list[Part]:
        """The separate parts, the largest first."""
        membership = self._membership
        x, sample_counts = self._inner_points
        if len(x) == 0:
            return []
        with computing():
            labels = label_parts(
                x,
                depth=membership.projected_depth,
                weights=membership.relevance,
                sign=membership.margin,
            )
        shares = self._shares_of_volume(x, labels)
        merit = self._clearance(x) * membership.log_probability(x).exp()

        parts = []
        for label in shares.argsort(descending=True, stable=True).tolist():
            in_part = labels == label
            points = x[in_part]
            low, high = self._rules.from_unit(self._rules.project(points)).to(CPU).aminmax(dim=0)
            best = points[merit[in_part].argmax()]
            part = Part(
                design=self._as_designs(best[None])[0],
                volume=self._particles.integral * shares[label].item(),
                samples=int(sample_counts[in_part].sum()),
                low=low,
                high=high,
            )
            parts.append(part)
        return parts

    def designs(self, count: int, confidence: float = 0.9) -> Tensor:
        """Return well-spread designs [count, d], each inside with at least this probability.

        There are fewer, with a warning, if no more are found. None at all is a `GpsampleError`.
        """
        count = options.whole(count, "count")
        confidence = options.real(confidence, "confidence", least=0)
        candidates = self._confident_points(confidence, wanted=max(4 * count, _FEWEST_CANDIDATES))
        if len(candidates) < count:
            warn(f"Only {len(candidates)} different designs were found inside.")
            count = len(candidates)
        far = torch.full_like(candidates[None, :, 0], 1e6)  # there is no sample to keep away from
        picks, _ = pick_apart(candidates[None], merit=0 * far, gap=far, weight=1.0, count=count)
        return self._as_designs(picks[0])

    def __repr__(self) -> str:
        share = f"{100 * self.volume:.3g}% ± {100 * self.volume_std:.2g}%"
        return f"Region({share} of the space, parts={len(self.parts)})"

    @cached_property
    def _particles(self) -> particles.Particles:
        """Points of the cube whose density is in proportion to the probability of being inside."""
        membership = self._membership
        if isinstance(self._allowed, Pool):
            rows = self._allowed.unit
            return particles.among(rows, membership.log_probability(rows), self._stream)
        return particles.draw(
            membership.log_probability_by_slack,
            dim=len(membership.relevance),
            stream=self._stream,
            subspace=self._rules.subspace,
        )

    @cached_property
    def _inner_points(self) -> tuple[Tensor, Tensor]:
        """Points [m, d] that are predicted inside, and how many [m] samples each stands for."""
        observed = self._scene.observed
        is_inside = self._scene.limits.holds(observed.outputs) & observed.feasible
        samples = observed.x[0][is_inside[0]]
        stand_ins = _thinned(samples)
        if len(stand_ins) < len(samples):
            weights = self._membership.relevance
            nearest = nearest_index(samples * weights, stand_ins * weights)
        else:
            nearest = torch.arange(len(samples), device=samples.device)
        points = torch.cat([stand_ins, self._particles.x.unique(dim=0)])
        sample_counts = nearest.bincount(minlength=len(points))
        is_predicted = self._membership.margin(points) >= 0
        return points[is_predicted], sample_counts[is_predicted]

    def _as_designs(self, x: Tensor) -> Tensor:
        """The allowed points [m, d] that are nearest to `x` [m, d], in the user's units."""
        return self._allowed.from_unit(self._rules.project(x)).to(CPU)

    # The volume's uncertainty

    def _variance_over_draws(self) -> float:
        """The mean squared error of the volume among posterior draws, relative to its square."""
        stride = len(self._particles.x) // _DRAWN_PARTICLES
        x = self._particles.x[::stride]
        probability = self._particles.log_probability[::stride].exp().clamp_min(_LEAST_PROBABILITY)
        points = self._rules.snap(torch.cat([x, *self._possible_optima()]))
        draws = self._membership.draw_outputs(points)

        def relative_volumes(limits: OutputLimits) -> Tensor:
            return (limits.holds(draws[..., : len(x)]) / probability).mean(-1)

        drawn = relative_volumes(self._scene.limits_with(draws))
        expected = relative_volumes(self._scene.limits).mean()
        return (drawn - expected).square().mean().item()

    def _possible_optima(self) -> list[Tensor]:
        """For each limit that follows the best value, points [m, d] that may beat that value."""
        scene = self._scene
        optima = []
        for row, part in rows_of(scene.goal, scene.rules):
            if part.moves:
                with computing():
                    believer = Believer.of(scene)
                    objective = optimistic(row, part, _OPTIMISM)
                    peaks = Infill(predicted_mean).maximise(believer, objective)
                score = peaks.score.where(peaks.violation == 0, -torch.inf)[0]
                optima.append(peaks.x[0, score.topk(min(_DRAWN_OPTIMA, len(score))).indices])
        return optima

    # The parts

    def _shares_of_volume(self, x: Tensor, labels: Tensor) -> Tensor:
        """Each part's share [c] of the particles, which take the label of the nearest of `x`."""
        cloud = self._particles.x
        weights = self._membership.relevance
        nearest_part = labels[nearest_index(cloud * weights, x * weights)]
        is_close = self._membership.projected_depth(cloud) >= _LEAST_DEPTH
        counts = nearest_part[is_close].bincount(minlength=int(labels.max()) + 1)
        return counts.double() / len(cloud)

    def _clearance(self, x: Tensor) -> Tensor:
        """Roughly the distance [m] from each of `x` [m, d] to the outside."""
        spread = 0.5 * x.std(0, correction=0).clamp_min(0.01)
        perturbed = x + spread * self._stream.normal(*x.shape)
        probes = torch.cat([perturbed, _thinned(self._scene.observed.x[0])])
        leaves_cube = ((probes - 0.5).abs() > 0.5).any(-1)
        is_outside = (self._membership.margin(probes) < 0) | leaves_cube
        weights = self._membership.relevance
        return nearest_distance(x * weights, probes * weights, is_outside).clamp_max(1)

    # The designs

    def _confident_points(self, confidence: float, wanted: int) -> Tensor:
        """About as many points [m, d] as are `wanted`, each inside with this `confidence`.

        Among listed candidates, they are all that qualify.
        """
        log_probability = self._membership.log_probability
        if isinstance(self._allowed, Pool):
            starts = self._allowed.unit
        else:
            inner_points, _ = self._inner_points
            starts = torch.cat([self._particles.x, inner_points])
        floor = starts.new_tensor(confidence).clamp_min(1e-300).log()

        def log_uniform_density(x: Tensor) -> Tensor:
            is_likely = log_probability(x) >= floor
            succeeds = self._scene.failure_excess(x[None])[0] <= 0
            return torch.zeros_like(x[:, 0]).where(is_likely & succeeds, -torch.inf)

        x = starts[log_uniform_density(starts) == 0]
        if len(x) == 0:
            raise GpsampleError(
                f"No design is inside with probability {confidence:g}: the best found has "
                f"{log_probability(starts).max().exp():.2g}. Run more samples, or lower confidence."
            )
        if isinstance(self._allowed, Pool):
            return x

        # Walking on, with no step below the confidence, gives as many points as are wanted.
        x = x.repeat(math.ceil(wanted / len(x)), 1)
        stream = self._stream.fork("designs")
        x, _ = particles.move(log_uniform_density, x, stream, self._rules.subspace)
        return self._rules.snap(x).unique(dim=0)


def _thinned(x: Tensor) -> Tensor:
    """An even selection of at most `_MOST_SAMPLES` rows of `x`."""
    return x[:: max(1, math.ceil(len(x) / _MOST_SAMPLES))]
