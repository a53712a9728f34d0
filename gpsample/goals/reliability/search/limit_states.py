"""The ways in which a run can fail its specification, and samples of the scatter that reach them.

The letters are c limit states, b seeds, m samples, d inputs and s of those that scatter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.normal import log_cdf
from gpsample.engine.data.designs import Sobol
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.search.bounds import Bounds
from gpsample.goals.reliability.search.branches import JumpStates
from gpsample.goals.reliability.search.forecast import Forecast
from gpsample.goals.reliability.search.sides import SideStates, correlation_of
from gpsample.space.rules import SpaceRules, space_rules
from gpsample.space.scatter.joint import Scatter
from gpsample.space.scatter.quantities import over_scatter
from gpsample_kernels import Stream, rare

CRASH = "crash"
_CRASHES = 1e-3  # the probability of a crash that is allowed, if no constraint states one
_DOUBTED = 2.5  # stds of the model, within which a point may still fail
_PROBES = 64


class Population(NamedTuple):
    """Weighted samples of the scatter around one design for each seed."""

    normal: Tensor  # [b, m, s]
    log_weights: Tensor  # [b, m], of weights that add up to about 1
    x: Tensor  # [b, m, d], in the cube
    excess: Prediction  # [c, b, m]


@dataclass(frozen=True, eq=False)
class LimitStates:
    """A function for each side of each constraint, which is positive where that is broken.

    Those of the outputs come first, in the units of a latent `scene`, in which they are normal.
    Then come any cheap ones that are `counted`, and if a run has crashed, one for crashing.

    Attributes:
        names: Of the quantity that each is about.
        bounds: The limits on the outputs.
    """

    scene: Scene
    names: list[str]
    bounds: Bounds
    counted: list[int]

    @classmethod
    def of(cls, scene: Scene) -> "LimitStates":
        """A cheap constraint counts if it has a probability, or if no design is to keep it."""
        rules = space_rules(scene.rules)
        scene = scene.latent()
        bounds = Bounds.of(scene)
        every = over_scatter(rules.target).scatter.designs is None
        counted = [i for i, name in enumerate(rules.cheap.names) if every or name in rules.chances]
        names = [
            *(rules.outputs.names[row] for row in bounds.rows),
            *(rules.cheap.names[i] for i in counted),
        ]
        if scene.crashes is not None:
            names.append(CRASH)
        return cls(scene, names, bounds, counted)

    @property
    def rules(self) -> SpaceRules:
        """The scene's, with its space and its cheap constraints."""
        return space_rules(self.scene.rules)

    @property
    def scatter(self) -> Scatter:
        """That of the inputs."""
        return over_scatter(self.rules.target).scatter

    @cached_property
    def events(self) -> dict[str, list[int]]:
        """The limit states of each constraint, by its quantity's name."""
        return {k: [i for i, name in enumerate(self.names) if name == k] for k in self.names}

    @cached_property
    def tails(self) -> Tensor:
        """[c], the probability with which each may fail; a half, if none is stated.

        That of a crash is the strictest of the others.
        """
        chances = self.rules.chances
        stated = {CRASH: max(chances.values(), default=1 - _CRASHES), **chances}
        return self.bounds.limits.new_tensor([1 - stated.get(name, 0.5) for name in self.names])

    @property
    def bordered(self) -> Tensor:
        """[b, 1], true where a run has crashed or an output jumps."""
        found = torch.zeros_like(self.scene.observed.x[:, :1, 0], dtype=torch.bool)
        for part in self._bordered:
            found |= part.applies.any(0)
        return found

    def place(self, design: Tensor, normal: Tensor) -> Tensor:
        """The points [..., d] of the cube around each `design` [..., d], for `normal` [..., s]."""
        return self.rules.space.to_unit(self.scatter.actual(design, normal))

    def excess(self, x: Tensor) -> Prediction:
        """The mean and std [c, b, m] at `x` [b, m, d] of the cube, differentiably.

        Each state fails with the chance Φ(mean/std), at a jump too.
        """
        forecast = Forecast.of(self.scene.model, x)
        mean, std = self._smooth(x, forecast)
        for part in self._bordered:
            found = part.excess(x, forecast)
            mean[part.places] = found.mean.where(part.applies, mean[part.places])
            std[part.places] = found.std.where(part.applies, std[part.places])
        return Prediction(mean, std.clamp_min(1e-150))

    def levels(
        self, x: Tensor, cautions: Sequence[float], forecast: Forecast | None = None
    ) -> Tensor:
        """For each of r `cautions`, the excess [r, c, b, m] if the models err by so many stds.

        It has a slope towards the failures, even across a jump. The `forecast` may be known.
        """
        forecast = forecast or Forecast.of(self.scene.model, x, with_std=any(cautions))
        mean, std = self._smooth(x, forecast)
        levels = torch.stack([mean + caution * std for caution in cautions])
        for part in self._bordered:
            found = part.levels(x, forecast, cautions)
            levels[:, part.places] = found.where(part.applies, levels[:, part.places])
        return levels

    def correlation(self, x: Tensor, outputs: Tensor | None = None) -> Tensor:
        """[c, b, m, m] among the points `x` [b, m, d]; that of the `outputs` may be known."""
        if outputs is None:
            outputs = correlation_of(self.scene.model.covariance(x), x.new_zeros(()))
        identity = torch.ones_like(x[..., 0]).diag_embed()
        others = identity.expand(len(self.names) - len(self.bounds.rows), -1, -1, -1)
        matrices = torch.cat([outputs[self.bounds.rows], others])
        for part in self._bordered:
            found = part.correlation(x)
            matrices[part.places] = found.where(part.applies[..., None], matrices[part.places])
        return matrices

    def noise(self, x: Tensor, widening: float, aims: Tensor) -> Tensor:
        """The noise [r, c, b, m] with which a run at `x` tells each state that has a border.

        A run shows only its side of a border, which is worth as much as a noisy value. The noise
        is a share of the state's variance, were every std multiplied by `widening`. It is least
        at the border, which each of the `aims` [r] moves by so many of those stds.
        """
        noise = x.new_zeros(len(aims), len(self.names), *x.shape[:-1])
        for part in self._bordered:
            found = part.noise(x, widening, aims)
            noise[:, part.places] = found.where(part.applies, noise[:, part.places])
        return noise

    def proposal(
        self, design: Tensor, count: int, stream: Stream, caution: float | None = None
    ) -> rare.Proposal:
        """For each state's failures around `design` [b, 1, d], at so many stds of `caution`.

        By default it is for both the failures that are predicted and those that are possible.
        """

        cautions = (0, _DOUBTED) if caution is None else (caution,)

        def levels(normal: Tensor) -> Tensor:
            return self.levels(self.place(design, normal), cautions).flatten(0, 1)

        if not self.names:
            return rare.plain(self.scatter.dim, stream)
        return rare.adapt(levels, self.scatter.dim, count * max(len(self.names) // 2, 1), stream)

    def population(self, design: Tensor, proposal: rare.Proposal, normal: Tensor) -> Population:
        """The samples of a `proposal` around `design` [b, 1, d], from `normal` [r, b, m, s]."""
        normal = proposal.place(normal).movedim(0, 1).flatten(1, 2)
        log_weights = proposal.log_weights(normal) - math.log(normal.shape[1])
        return Population(normal, log_weights, x := self.place(design, normal), self.excess(x))

    @cached_property
    def _bordered(self) -> list[JumpStates | SideStates]:
        """The states that a border decides, which take the place of the `_smooth` ones."""
        scene = self.scene
        parts = list[JumpStates | SideStates]()
        jumps = torch.zeros_like(self.bounds.limits, dtype=torch.bool)
        if self.bounds.rows and scene.model.branched is not None:
            probes = Sobol(_PROBES).sample(scene.observed.x.shape[-1], scene.lasting.fork("probes"))
            parts.append(JumpStates(scene.model.branched, self.bounds, probes))
            jumps = parts[0].applies
        leaps = SideStates.of_leaps(scene, self.bounds, jumps)
        if leaps is not None:
            parts.append(leaps)
        if scene.crashes is not None:
            parts.append(SideStates.of_crashes(len(self.names) - 1, scene.crashes, scene.crashed))
        return parts

    def _smooth(self, x: Tensor, forecast: Forecast) -> Prediction:
        """The excess [c, b, m] for seeds in which no output jumps and no run has crashed."""
        mean, std = self.bounds.excess(forecast.first)
        if self.counted:
            cheap = self.rules.cheap_excess(x)[..., self.counted].movedim(-1, 0)
            mean = torch.cat([mean, cheap.nan_to_num(1e100)])
        never_crashes = x.new_full((len(self.names) - len(mean), *x.shape[:-1]), -1e3)
        mean = torch.cat([mean, never_crashes])
        return Prediction(mean, torch.cat([std, torch.zeros_like(mean[len(std) :])]))


def log_doubt(excess: Prediction, jointly: bool) -> Tensor:
    """ln P [c, b, m] that a state's predicted sign is wrong; `jointly`, while no other fails."""
    z = (excess.mean / excess.std).nan_to_num(1e3).clamp(-1e3, 1e3)
    wrong = log_cdf(-z.abs())
    return wrong + (safe := log_cdf(-z)).sum(0) - safe if jointly else wrong
