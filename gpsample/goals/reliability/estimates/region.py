"""A region of nominal designs, where inputs scatter."""

from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError, Values, computing, options, warn
from gpsample.engine.data.designs import Sobol
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.estimates.reliability import Estimate, FailureProbability
from gpsample.goals.reliability.search.designs import CAUTION, THOROUGH, Nominals
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.goals.reliability.search.robust_objective import RobustObjective, Scenarios
from gpsample.study.analysis.region import Part, Region
from gpsample_kernels import map_rows, rare

_SAMPLES, _DESIGNS = 256, 512


class RobustRegion(Region):
    """A design's `probability` is its yield. `contains` and `depth` are of exact values."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._designs = Nominals(LimitStates.of(scene))

    def probability(self, x: Values) -> Tensor:
        """The probability [..., m] that the scatter around each of `x` [..., m, d] ends inside."""
        points = self._space.read(x, device=self._stream.device, query=True)
        return self._yields(points.flatten(0, -2), 8 * _SAMPLES).view(points.shape[:-1]).to(CPU)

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
        """`count` nominal designs [count, d] with at least this yield, the most margin first."""
        count, least = (
            options.whole(count, "count"),
            options.real(confidence, "confidence", least=0),
        )
        designs, stream = self._designs, self._scene.stream.fork("designs")
        with computing():
            best = designs.best(CAUTION, THOROUGH)[0]
            x = designs.drawn(max(_DESIGNS, 4 * count), stream)
            if (space := designs.states.scatter.designs) is not None:  # a small region has some too
                near = space.to_unit(best).lerp(space.to_unit(x), stream.uniform(x.shape[1], 1))
                x = torch.cat([x, space.from_unit(near[:, : x.shape[1] // 4])], 1)
            x = x[0].unique(dim=0)
            x = x[(x != best[0]).any(-1) & self._rules.obeyed(x)]
            plain = rare.plain(designs.states.scatter.dim, stream)
            scenarios = Scenarios.of(self._scene, plain, _SAMPLES, 2, stream)
            judge = RobustObjective.among(best, designs.states, scenarios, CAUTION, 0.1)
            order = judge(x[None]).score[0].argsort(descending=True) if len(x) else x[:, 0].long()
        x = torch.cat([best[0], x[order[: 2 * count]]])
        yields = self._yields(x, 8 * _SAMPLES)
        if not len(x := x[yields >= least][:count]):
            raise GpsampleError(
                f"No design has a yield of {least:g}: the best found has {yields.max():.3g}. Run "
                "more samples, or lower confidence."
            )
        if len(x) < count:
            warn(f"Only {len(x)} designs were found with a yield of {least:g}.")
        return x.to(CPU)

    def __repr__(self) -> str:
        return f"Region({100 * self.volume:.3g}% ± {100 * self.volume_std:.2g}% of what is made)"

    def _normal(self, count: int) -> Tensor:
        dim = self._designs.states.scatter.dim
        return torch.special.ndtri(Sobol(count).sample(dim, self._scene.lasting))

    def _yields(self, x: Tensor, count: int) -> Tensor:
        states = self._designs.states
        normal = self._normal(count)

        def expected(part: Tensor) -> tuple[Tensor]:
            mean, std = states.excess(states.place(part[:, None], normal).flatten(0, 1)[None])
            return (torch.special.ndtr(-mean / std).prod(0).view(len(part), -1).mean(-1),)

        return map_rows(expected, x, 16)[0]

    @cached_property
    def _volume(self) -> Estimate:
        states, count = self._designs.states, 32 * _DESIGNS
        x = self._designs.drawn(count, self._scene.stream.fork("volume"))
        if states.scatter.designs is None:
            value, low, high = FailureProbability(states, x[:, :1]).estimate
            return Estimate(1 - value, 1 - high, 1 - low)
        mean, std = states.excess(states.place(x, self._normal(count)))
        ends = ((mean + k * std <= 0).all(0).double().mean().item() for k in (0, 2, -2))
        return Estimate(*ends)
