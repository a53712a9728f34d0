"""A dataset with curves or derived numbers, as plain numbers that any surrogate can learn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import PARTS, whole_of
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.basis import TRACE, Basis
from gpsample.outputs.derived import Derived, Scope, columns_of
from gpsample.space.space import Space


@dataclass(frozen=True, eq=False)
class Reduction:
    """The `components`: those of each of the `bases` in turn, and then the remainders.

    A derived number's remainder is what it differs by from its value on the truncated curves. With
    that, its model goes through the results, and its std includes the truncation.
    """

    derived: Derived
    space: Space
    bases: tuple[Basis, ...]
    components: Dataset

    @classmethod
    def of(cls, data: Dataset, derived: Derived, space: Space) -> "Reduction":
        """Return the runs of `data` that succeeded as components. A lone number keeps its name."""
        rows = dict(zip(data.names, data.outputs, strict=True))
        outputs = {
            name: Sampled(row[..., None])
            for name, row in rows.items()
            if name not in derived.functions
        }
        outputs |= data.sources or {}
        decomposed = [
            Basis.of({name: outputs[name] for name in group}, data.succeeded)
            for group in groups_of(outputs, derived.joint)
        ]
        bases = tuple(basis for basis, _ in decomposed)
        scores = torch.cat([basis_scores for _, basis_scores in decomposed])
        names = tuple(name for basis in bases for name in component_names(basis))
        without_remainders = cls(derived, space, bases, Dataset(data.x, scores, names=names))

        truncated = without_remainders.derive(scores.movedim(0, -1), data.x)
        # The trace of the number itself keeps a remainder of 0, or of rounding, smooth.
        remainders = [_unless_tiny(rows[name] - y, rows[name]) for name, y in truncated.items()]
        names += tuple(f"{name} (remainder)" for name in truncated)
        table = torch.stack([*scores, *remainders])
        components = Dataset(data.x, table, noise=_known_noise(data, names), names=names)
        return replace(without_remainders, components=components)

    def outputs(self, scores: Tensor) -> dict[str, Sampled]:
        """The outputs [..., b, m, p] that have these `scores` [..., b, m, r]."""
        parts = scores[..., : sum(self._ranks)].split(self._ranks, -1)
        each = (basis.values(own) for basis, own in zip(self.bases, parts, strict=True))
        return {name: y for outputs in each for name, y in outputs.items()}

    def derive(self, scores: Tensor, x: Tensor) -> dict[str, Tensor]:
        """The derived numbers [..., b, m] of those outputs at `x` [..., b, m, d] of the cube."""
        return dict(self._each(self.outputs(scores), x))

    def rows(self, names: tuple[str, ...], scores: Tensor, x: Tensor) -> Tensor:
        """[..., b, m, k]: by name a component, a derived number with its remainder, or a mean."""
        own = dict(zip(self.components.names, scores.unbind(-1), strict=True))
        outputs = self.outputs(scores)
        wanted, derived = {*names} & {*self.derived.functions}, self._each(outputs, x)
        while not wanted <= own.keys():  # those that come later are not worked out
            name, value = next(derived)
            own[name] = value + own[f"{name} (remainder)"]
        rows = (own[k] if k in own else outputs[k].values.nanmean(-1) for k in names)
        return torch.stack([row.expand(scores.shape[:-1]) for row in rows], -1)

    def place_of(self, output: str) -> tuple[Basis, slice]:
        """The basis that has `output`, and the rows of its components."""
        index = next(i for i, basis in enumerate(self.bases) if output in basis.forms)
        return self.bases[index], slice(sum(self._ranks[:index]), sum(self._ranks[: index + 1]))

    @property
    def width(self) -> int:
        """The number of values in all the outputs."""
        return sum(basis.vectors.shape[-1] for basis in self.bases)

    def of_seeds(self, seeds: list[int]) -> "Reduction":
        """Those entries of the batch."""
        data = self.components
        data = Dataset(data.x[seeds], data.outputs[:, seeds], names=data.names)
        bases = tuple(basis.of_seeds(seeds) for basis in self.bases)
        return replace(self, bases=bases, components=data)

    def _each(self, outputs: dict[str, Sampled], x: Tensor) -> Iterator[tuple[str, Tensor]]:
        inputs = columns_of(self.space.names, self.space.from_unit(x))
        return self.derived.each(Scope(outputs, inputs))

    @property
    def _ranks(self) -> list[int]:
        return [basis.rank for basis in self.bases]


def component_names(basis: Basis) -> list[str]:
    """What the rows of its components are called."""
    name, lone = " and ".join(basis.forms), basis.vectors.shape[-1] == 1
    return [name] if lone else [f"{name} (component {i + 1})" for i in range(basis.rank)]


def groups_of(
    outputs: Mapping[str, Sampled], joint: tuple[tuple[str, ...], ...]
) -> list[list[str]]:
    """The names that share each basis: the `joint` ones, and the parts of a complex curve."""
    keys: dict[str, object] = {
        name: whole_of(name) if y.shape else name for name, y in outputs.items()
    }
    for group in joint:
        keys |= {name + part: group for name in group for part in ("", *PARTS)}
    groups: dict[object, list[str]] = {}
    for name in outputs:
        groups.setdefault(keys[name], []).append(name)
    return [*groups.values()]


def _known_noise(data: Dataset, names: tuple[str, ...]) -> Tensor | None:
    """The std [r, b, n] of those components `names` that are plain numbers with a known one."""
    by_name = {} if data.noise is None else dict(zip(data.names, data.noise, strict=True))
    by_name |= data.source_noise or {}
    if not by_name:
        return None
    unknown = torch.full_like(data.outputs[0], torch.nan)
    return torch.stack([by_name.get(name, unknown) for name in names])


def _unless_tiny(remainder: Tensor, whole: Tensor) -> Tensor:
    largest, size = (y.nan_to_num(0).abs().amax(-1, keepdim=True) for y in (remainder, whole))
    return remainder.where(largest > 1e3 * TRACE * size, TRACE * whole + 0 * remainder)
