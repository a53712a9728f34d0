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
from gpsample.study.analysis.borders import CRASH
from gpsample_kernels import Stream, rare

_CRASH_CHANCE = 1e-3  # the probability of a crash that is allowed, if no constraint states one
_POSSIBLE = 2.5  # stds of the model, within which a point may still fail
_PROBES = 64  # points over which the parts of a jump are scaled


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
        """Return the limit states of a `scene` whose inputs scatter.

        A cheap constraint counts if it has a probability, or if no design is chosen to keep it.
        """
        rules = space_rules(scene.rules)
        scene = scene.latent()
        bounds = Bounds.of(scene)
        has_one_design = over_scatter(rules.target).scatter.designs is None
        counted = [
            index
            for index, name in enumerate(rules.cheap.names)
            if has_one_design or name in rules.chances
        ]
        names = [rules.outputs.names[row] for row in bounds.rows]
        names += [rules.cheap.names[index] for index in counted]
        if scene.crashes is not None:
            names.append(CRASH)
        return cls(scene, names=names, bounds=bounds, counted=counted)

    @property
    def rules(self) -> SpaceRules:
        """The scene's rules, with its space and its cheap constraints."""
        return space_rules(self.scene.rules)

    @property
    def scatter(self) -> Scatter:
        """The joint distribution of the inputs around a design."""
        return over_scatter(self.rules.target).scatter

    @cached_property
    def events(self) -> dict[str, list[int]]:
        """The limit states of each constraint, by its quantity's name."""
        events: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            events.setdefault(name, []).append(index)
        return events

    @cached_property
    def tails(self) -> Tensor:
        """The probability [c] with which each may fail; a half, if none is stated.

        That of a crash is the strictest of the others.
        """
        chances = self.rules.chances
        stated = {CRASH: max(chances.values(), default=1 - _CRASH_CHANCE), **chances}
        return self.bounds.limits.new_tensor([1 - stated.get(name, 0.5) for name in self.names])

    @property
    def has_border(self) -> Tensor:
        """Whether [b, 1] a run has crashed or an output jumps."""
        has_border = torch.zeros_like(self.scene.observed.x[:, :1, 0], dtype=torch.bool)
        for part in self._bordered:
            has_border |= part.applies.any(0)
        return has_border

    def place(self, design: Tensor, normal: Tensor) -> Tensor:
        """Return the cube's points [..., d] around each `design`, for the `normal` [..., s]."""
        return self.rules.space.to_unit(self.scatter.actual(design, normal))

    def excess(self, x: Tensor) -> Prediction:
        """Return the mean and std [c, b, m] at `x` [b, m, d] of the cube, differentiably.

        Each state fails with the chance Φ(mean/std), at a jump too.
        """
        forecast = Forecast.of(self.scene.model, x)
        mean, std = self._smooth(x, forecast)
        for part in self._bordered:
            excess = part.excess(x, forecast)
            mean[part.places] = excess.mean.where(part.applies, mean[part.places])
            std[part.places] = excess.std.where(part.applies, std[part.places])
        return Prediction(mean, std.clamp_min(1e-150))

    def levels(
        self, x: Tensor, cautions: Sequence[float], forecast: Forecast | None = None
    ) -> Tensor:
        """Return the excess [r, c, b, m] if the models err by each of r `cautions`, in stds.

        It has a slope towards the failures, even across a jump. The `forecast` may be known.
        """
        if forecast is None:
            forecast = Forecast.of(self.scene.model, x, with_std=any(cautions))
        mean, std = self._smooth(x, forecast)
        levels = torch.stack([mean + caution * std for caution in cautions])
        for part in self._bordered:
            of_part = part.levels(x, forecast, cautions)
            levels[:, part.places] = of_part.where(part.applies, levels[:, part.places])
        return levels

    def correlation(self, x: Tensor, outputs: Tensor | None = None) -> Tensor:
        """Return the correlation [c, b, m, m] among `x`. That of the `outputs` may be known."""
        if outputs is None:
            outputs = correlation_of(self.scene.model.covariance(x), x.new_zeros(()))
        identity = torch.ones_like(x[..., 0]).diag_embed()
        others = identity.expand(len(self.names) - len(self.bounds.rows), -1, -1, -1)
        matrices = torch.cat([outputs[self.bounds.rows], others])
        for part in self._bordered:
            of_part = part.correlation(x)
            matrices[part.places] = of_part.where(part.applies[..., None], matrices[part.places])
        return matrices

    def noise(self, x: Tensor, widening: float, aims: Tensor) -> Tensor:
        """Return the noise [r, c, b, m] with which a run at `x` tells each state that has a border.

        A run shows only its side of a border, which is worth as much as a noisy value. The noise
        is a share of the state's variance, were every std multiplied by `widening`. It is least
        at the border, which each of the `aims` [r] moves by so many of those stds.
        """
        noise = x.new_zeros(len(aims), len(self.names), *x.shape[:-1])
        for part in self._bordered:
            of_part = part.noise(x, widening, aims)
            noise[:, part.places] = of_part.where(part.applies, noise[:, part.places])
        return noise

    def proposal(
        self, design: Tensor, count: int, stream: Stream, caution: float | None = None
    ) -> rare.Proposal:
        """Return an importance sampler of each state's failures around `design` [b, 1, d].

        The failures are those at so many stds of `caution`. By default they are both those that
        are predicted and those that are possible.
        """
        cautions = (0, _POSSIBLE) if caution is None else (caution,)

        def levels(normal: Tensor) -> Tensor:
            return self.levels(self.place(design, normal), cautions).flatten(0, 1)

        if not self.names:
            return rare.plain(self.scatter.dim, stream)
        return rare.adapt(levels, self.scatter.dim, count * max(len(self.names) // 2, 1), stream)

    def population(self, design: Tensor, proposal: rare.Proposal, normal: Tensor) -> Population:
        """Return a `proposal`'s samples around `design` [b, 1, d], from `normal` [r, b, m, s]."""
        normal = proposal.place(normal).movedim(0, 1).flatten(1, 2)
        log_weights = proposal.log_weights(normal) - math.log(normal.shape[1])
        x = self.place(design, normal)
        return Population(normal, log_weights, x, excess=self.excess(x))

    @cached_property
    def _bordered(self) -> list[JumpStates | SideStates]:
        """The states that a border decides, which take the place of the `_smooth` ones."""
        scene = self.scene
        parts: list[JumpStates | SideStates] = []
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


def log_misclassification(excess: Prediction, jointly: bool) -> Tensor:
    """Return the log-probability [c, b, m] that each state's predicted sign is wrong.

    With `jointly`, it is that this is so while no other state fails.
    """
    z = (excess.mean / excess.std).nan_to_num(1e3).clamp(-1e3, 1e3)
    wrong = log_cdf(-z.abs())
    if not jointly:
        return wrong
    holds = log_cdf(-z)
    return wrong + holds.sum(0) - holds
