"""The outputs and derived numbers that some scores of principal components stand for."""

from collections.abc import Iterator, Mapping

from torch import Tensor

from gpsample.engine.data.sampled import Sampled


class Reconstruction:
    """Values at points [..., b, m], from which each kind of quantity takes its row.

    Args:
        derivations: Yields the derived numbers in their order. It is run only as far as they are
            asked for, since the later ones may be costly.

    Attributes:
        scores: By name, the scores [..., b, m] of each component and each remainder.
        outputs: By name, the values [..., b, m, p] of each output.
    """

    def __init__(
        self,
        scores: Mapping[str, Tensor],
        outputs: Mapping[str, Sampled],
        derivations: Iterator[tuple[str, Tensor]],
    ) -> None:
        self.scores = scores
        self.outputs = outputs
        self._derivations = derivations
        self._derived: dict[str, Tensor] = {}

    def derived(self, name: str) -> Tensor:
        """Return the derived number `name` [..., b, m] of the `outputs`, without its remainder."""
        while name not in self._derived:
            next_name, values = next(self._derivations)
            self._derived[next_name] = values
        return self._derived[name]


def remainder_name(derived: str) -> str:
    """Return what the row is called that holds the remainder of the number `derived`."""
    return f"{derived} (remainder)"
