"""A region of nominal designs, where inputs scatter."""

from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError, Values, computing, options, warn
from gpsample.engine.data.designs import Sobol
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.estimates.reliability import Estimate, FailureProbability
from gpsample.goals.reliability.search.designs import CAUTION, THOROUGH, NominalDesigns
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.robust_objective import RobustObjective, Scenarios
from gpsample.study.analysis.region import Part, Region
from gpsample_kernels import map_rows, rare

_DESIGNS = 512  # the fewest among which the best are sought
_RANKING_SAMPLES = 256  # of the scatter, by which they are ranked
_YIELD_SAMPLES = 2048
_VOLUME_SAMPLES = 16384


class RobustRegion(Region):
    """A design's `probability` is its yield. `contains` and `depth` are of exact values."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._designs = NominalDesigns(LimitStates.of(scene))

    def probability(self, x: Values) -> Tensor:
        """Return the chance [..., m] that the scatter around each `x` [..., m, d] ends inside."""
        points = self._space.read(x, device=self._stream.device, query=True)
        return self._yields(points.flatten(0, -2)).view(points.shape[:-1]).to(CPU)

    @property
    def volume(self) -> float:
        """The probability that a design, drawn evenly within the bounds, ends inside."""
        return self._volume.value

    @cached_property
    def volume_std(self) -> float:
        """How far that may be off."""
        return (self._volume.high - self._volume.low) / 4

    @cached_property
    def parts(self) -> list[Part]:
        """Not known, as scatter blurs the border."""
        raise GpsampleError("A region of inputs that scatter has no parts; ask for its designs().")

    def designs(self, count: int, confidence: float = 0.9) -> Tensor:
        """Return nominal designs [count, d] with at least this yield, the most margin first."""
        count = options.whole(count, "count")
        least = options.real(confidence, "confidence", least=0)
        with computing():
            candidates = self._ranked_designs(count)
        yields = self._yields(candidates)
        x = candidates[yields >= least][:count]
        if len(x) == 0:
            raise GpsampleError(
                f"No design has a yield of {least:g}: the best found has {yields.max():.3g}. Run "
                "more samples, or lower confidence."
            )
        if len(x) < count:
            warn(f"Only {len(x)} designs were found with a yield of {least:g}.")
        return x.to(CPU)

    def __repr__(self) -> str:
        return f"Region({100 * self.volume:.3g}% ± {100 * self.volume_std:.2g}% of what is made)"

    def _ranked_designs(self, count: int) -> Tensor:
        """The recommended design, and then up to twice `count` others [m, d] by their margin."""
        states = self._designs.states
        stream = self._scene.stream.fork("designs")
        best, _ = self._designs.best(CAUTION, THOROUGH)
        x = self._designs.drawn(max(_DESIGNS, 4 * count), stream)
        space = states.scatter.designs
        if space is not None:  # some lie near the best, so that a small region has some too
            near = space.to_unit(best).lerp(space.to_unit(x), stream.uniform(x.shape[1], 1))
            x = torch.cat([x, space.from_unit(near[:, : x.shape[1] // 4])], 1)
        x = x[0].unique(dim=0)
        x = x[(x != best[0]).any(-1) & self._rules.obeyed(x)]
        if len(x) == 0:
            return best[0]

        proposal = rare.plain(states.scatter.dim, stream)
        scenarios = Scenarios.of(self._scene, proposal, _RANKING_SAMPLES, plain=2, stream=stream)
        objective = RobustObjective.among(best, states, scenarios, caution=CAUTION, smoothing=0.1)
        order = objective(x[None]).score[0].argsort(descending=True)
        return torch.cat([best[0], x[order[: 2 * count]]])

    def _normal(self, count: int) -> Tensor:
        dim = self._designs.states.scatter.dim
        return torch.special.ndtri(Sobol(count).sample(dim, self._scene.lasting))

    def _yields(self, designs: Tensor) -> Tensor:
        """The expected yield [m] of each of the `designs` [m, d]."""
        states = self._designs.states
        normal = self._normal(_YIELD_SAMPLES)

        def expected(chunk: Tensor) -> tuple[Tensor]:
            mean, std = states.excess(states.place(chunk[:, None], normal).flatten(0, 1)[None])
            return (torch.special.ndtr(-mean / std).prod(0).view(len(chunk), -1).mean(-1),)

        return map_rows(expected, designs, 16)[0]

    @cached_property
    def _volume(self) -> Estimate:
        states = self._designs.states
        designs = self._designs.drawn(_VOLUME_SAMPLES, self._scene.stream.fork("volume"))
        if states.scatter.designs is None:
            value, low, high = FailureProbability(states, designs[:, :1]).estimate
            return Estimate(1 - value, 1 - high, 1 - low)
        mean, std = states.excess(states.place(designs, self._normal(_VOLUME_SAMPLES)))

        def share_inside(caution: float) -> float:
            return (mean + caution * std <= 0).all(0).double().mean().item()

        return Estimate(value=share_inside(0), low=share_inside(2), high=share_inside(-2))
