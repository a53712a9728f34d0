"""A dataset with curves or derived numbers, as plain numbers that any surrogate can learn."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import PARTS, whole_of
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.basis import TRACE, Basis
from gpsample.outputs.derived import Scope, columns_of
from gpsample.space.rules import Rules


@dataclass(frozen=True, eq=False)
class Reduction:
    """The `components`: those of each of the `bases` in turn, and then the remainders.

    A derived number's remainder is what it differs by from its value on the truncated curves. With
    that, its model goes through the results, and its std includes the truncation.
    """

    rules: Rules
    bases: tuple[Basis, ...]
    components: Dataset

    @classmethod
    def of(cls, data: Dataset, rules: Rules, usable: Tensor) -> "Reduction":
        """Of the `usable` [b, n] runs. A number that stands alone keeps its name."""
        rows, derived = dict(zip(data.names, data.outputs, strict=True)), rules.derived.functions
        plain = {k: Sampled(y[..., None]) for k, y in rows.items() if k not in derived}
        outputs = {**plain, **(data.sources or {})}
        groups = groups_of(outputs, rules.derived.joint)
        found = [Basis.of({k: outputs[k] for k in group}, usable) for group in groups]
        bases, scores = zip(*found, strict=True)
        names = [name for basis in bases for name in component_names(basis)]
        first = cls(rules, bases, replace(data, outputs=torch.cat(scores), names=(*names,)))
        truncated = first.derive(first.components.outputs.movedim(0, -1), data.x)
        # The trace of the number itself keeps a remainder of 0, or of rounding, smooth.
        remainders = [_unless_tiny(rows[k] - y, rows[k]) for k, y in truncated.items()]
        names += [f"{name} (remainder)" for name in truncated]
        table = torch.stack([*first.components.outputs, *remainders])
        noise = None if data.noise is None else dict(zip(data.names, data.noise, strict=True))
        noise = {**(noise or {}), **(data.source_noise or {})}
        unknown = torch.full_like(table[0], torch.nan)
        stds = torch.stack([noise.get(name, unknown) for name in names]) if noise else None
        return cls(rules, bases, Dataset(data.x, table, stds, names=(*names,)))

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
        wanted, derived = {*names} & {*self.rules.derived.functions}, self._each(outputs, x)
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
        return Reduction(self.rules, tuple(basis.of_seeds(seeds) for basis in self.bases), data)

    def _each(self, outputs: dict[str, Sampled], x: Tensor) -> Iterator[tuple[str, Tensor]]:
        inputs = columns_of(self.rules.space.names, self.rules.space.from_unit(x))
        return self.rules.derived.each(Scope(outputs, inputs))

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


def _unless_tiny(remainder: Tensor, whole: Tensor) -> Tensor:
    largest, size = (y.nan_to_num(0).abs().amax(-1, keepdim=True) for y in (remainder, whole))
    return remainder.where(largest > 1e3 * TRACE * size, TRACE * whole + 0 * remainder)
