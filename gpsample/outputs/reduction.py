"""A dataset with curves or derived numbers, as plain numbers that any surrogate can learn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import PARTS, whole_of
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.basis import TRACE, Basis
from gpsample.outputs.derived import Derived
from gpsample.outputs.quantities import (
    ComponentQuantity,
    ReducedQuantity,
    derived_quantities,
    source_quantity,
)
from gpsample.outputs.reconstruction import Reconstruction, remainder_name
from gpsample.outputs.scope import Scope, columns_of
from gpsample.space.space import Space

_ROUNDING = 1e3 * TRACE  # of a derived number, within which its remainder is only rounding


@dataclass(frozen=True, eq=False)
class Reduction:
    """The `components` of some runs: those of each of the `bases` in turn, then the remainders.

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
        truncated = cls(derived, space, bases, components=Dataset(data.x, scores, names=names))

        reconstruction = truncated.reconstruct(scores.movedim(0, -1), data.x)
        remainders = [
            _remainder(rows[name], reconstruction.derived(name)) for name in derived.functions
        ]
        names += tuple(remainder_name(name) for name in derived.functions)
        table = torch.stack([*scores, *remainders])
        components = Dataset(data.x, table, noise=_known_noise(data, names), names=names)
        return replace(truncated, components=components)

    @cached_property
    def quantities(self) -> dict[str, ReducedQuantity]:
        """By name, all that the components give: outputs, derived numbers and themselves."""
        forms = [form for basis in self.bases for form in basis.forms.items()]
        quantities = [
            *(source_quantity(name, form) for name, form in forms),
            *derived_quantities(self.derived),
            # These come last, since a lone number is an output and a component too.
            *(ComponentQuantity(name) for name in self.components.names),
        ]
        return {quantity.name: quantity for quantity in quantities}

    @property
    def width(self) -> int:
        """The number of values in all the outputs."""
        return sum(basis.width for basis in self.bases)

    def outputs(self, scores: Tensor) -> dict[str, Sampled]:
        """Return by name the outputs [..., b, m, p] that have these `scores` [..., b, m, r]."""
        ranks = [basis.rank for basis in self.bases]
        by_basis = scores[..., : sum(ranks)].split(ranks, -1)  # without the remainders
        outputs: dict[str, Sampled] = {}
        for basis, basis_scores in zip(self.bases, by_basis, strict=True):
            outputs |= basis.values(basis_scores)
        return outputs

    def reconstruct(self, scores: Tensor, x: Tensor) -> Reconstruction:
        """Return what the `scores` [..., b, m, r] stand for, at `x` [..., b, m, a] of the cube."""
        scores_by_name = dict(zip(self.components.names, scores.unbind(-1), strict=True))
        outputs = self.outputs(scores)
        inputs = columns_of(self.space.names, self.space.from_unit(x))
        return Reconstruction(scores_by_name, outputs, self.derived.each(Scope(outputs, inputs)))

    def rows(self, names: tuple[str, ...], scores: Tensor, x: Tensor) -> Tensor:
        """Return the k `quantities` of these `names` as [..., b, m, k], for `scores` at `x`."""
        reconstruction = self.reconstruct(scores, x)
        rows = [self.quantities[name].row_in(reconstruction) for name in names]
        return torch.stack([row.expand(scores.shape[:-1]) for row in rows], -1)

    def place_of(self, output: str) -> tuple[Basis, slice]:
        """Return the basis that has `output`, and the rows of its components."""
        start = 0
        for basis in self.bases:
            if output in basis.forms:
                return basis, slice(start, start + basis.rank)
            start += basis.rank
        raise LookupError(f"No basis has the output {output!r}.")

    def of_seeds(self, seeds: list[int]) -> "Reduction":
        """Return the reduction of these entries of the batch."""
        data = self.components
        components = Dataset(data.x[seeds], data.outputs[:, seeds], names=data.names)
        bases = tuple(basis.of_seeds(seeds) for basis in self.bases)
        return replace(self, bases=bases, components=components)


def component_names(basis: Basis) -> list[str]:
    """Return what the rows of the components of `basis` are called."""
    name = " and ".join(basis.forms)
    if basis.width == 1:
        return [name]
    return [f"{name} (component {index + 1})" for index in range(basis.rank)]


def groups_of(
    outputs: Mapping[str, Sampled], joint: tuple[tuple[str, ...], ...]
) -> list[list[str]]:
    """Return the names that share each basis: `joint` ones, and the parts of a complex curve."""
    key_of: dict[str, object] = {
        name: whole_of(name) if output.shape else name for name, output in outputs.items()
    }
    for group in joint:
        key_of |= {name + part: group for name in group for part in ("", *PARTS)}
    groups: dict[object, list[str]] = {}
    for name in outputs:
        groups.setdefault(key_of[name], []).append(name)
    return list(groups.values())


def _known_noise(data: Dataset, names: tuple[str, ...]) -> Tensor | None:
    """The std [r, b, n] of those components `names` that are plain numbers with a known one."""
    by_name = {} if data.noise is None else dict(zip(data.names, data.noise, strict=True))
    by_name |= data.source_noise or {}
    if not by_name:
        return None
    unknown = torch.full_like(data.outputs[0], torch.nan)
    return torch.stack([by_name.get(name, unknown) for name in names])


def _remainder(results: Tensor, truncated: Tensor) -> Tensor:
    """What a derived number's `results` [b, n] differ by from its values on `truncated` curves.

    Where that is 0 or only rounding, a trace of the number itself stands in, which is smooth.
    """
    remainder = results - truncated
    is_real = _largest(remainder) > _ROUNDING * _largest(results)
    return remainder.where(is_real, TRACE * results + 0 * remainder)  # which keeps each NaN


def _largest(values: Tensor) -> Tensor:
    return values.nan_to_num(0).abs().amax(-1, keepdim=True)
