"""What kind of function each seed has, by which the default strategy chooses among its searches."""

from dataclasses import dataclass, field

from torch import Tensor

from gpsample.engine.search.believer import Believer
from gpsample.engine.search.exploration_gp import ExplorationGP, Explorer

_NOISY = 0.01  # the noise's std that counts as noise, as a share of the loss scale
_UNSURE = 0.01  # the share of the variation that an unsure model leaves unexplained
_POLISH_EVERY = 4  # steps, where the function is rugged


@dataclass(frozen=True, eq=False)
class Landscape:
    """What the finished runs show of each seed's function. It serves a whole batch.

    Attributes:
        rugged: [b, 1], true where the function is not convex, and the model is unsure of it.
        noisy: [b, 1], true where the model has found noise that matters.
    """

    exploration_gp: ExplorationGP
    rugged: Tensor
    noisy: Tensor
    _explorers: list[Explorer] = field(default_factory=list)  # the latest, once there is one

    @classmethod
    def of(cls, believer: Believer, without: str | None) -> "Landscape":
        """Return the landscape of the samples, `without` a rule of `Basins` that is off."""
        exploration_gp = ExplorationGP.of(believer)
        rugged = exploration_gp.levels_off & (without != "doubt")
        if rugged.any():  # only then are the leave-one-out errors worth their cost
            rugged = rugged & (exploration_gp.unexplained > _UNSURE)
        return cls(exploration_gp, rugged=rugged, noisy=is_noisy(believer.observed, without))

    def explorer(self, believer: Believer) -> Explorer:
        """Return the exploration GP's search for the `believer`'s point. Ten points share one."""
        stream = believer.shared_stream
        if not self._explorers or self._explorers[0].stream is not stream:
            ranks = self.exploration_gp.ranks(believer.loss)
            self._explorers[:] = [self.exploration_gp.explorer(stream, ranks)]
        return self._explorers[0]

    def only_polishes(self, believer: Believer, x: Tensor) -> Tensor:
        """Return [b, m], true where `x` would only add digits to one of perhaps many minima."""
        return self.rugged & self.exploration_gp.is_near(believer, x)

    def may_descend_to(self, believer: Believer, x: Tensor) -> Tensor | bool:
        """Return [b, 1], false where `x` [b, 1, d] only polishes, and must wait for its turn."""
        step = believer.iteration // believer.batch
        if step % _POLISH_EVERY == 0:
            return True
        return ~self.only_polishes(believer, x)


def is_noisy(believer: Believer, without: str | None) -> Tensor:
    """Return [b, 1], true where the noise is large beside the differences between the losses."""
    return (believer.noise_std > _NOISY * believer.loss_scale) & (without != "noise")
