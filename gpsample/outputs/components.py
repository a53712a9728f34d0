"""A step in which the goal's curves are replaced by their principal components."""

from dataclasses import replace
from functools import cache
from typing import cast

import torch

from gpsample.engine.data.quantities import whole_of
from gpsample.engine.models.model import Model
from gpsample.engine.search.scene import Scene
from gpsample.outputs.composite import Composite
from gpsample.outputs.reduction import Reduction, component_names
from gpsample.space.domain import space_domain

_LEADING = 8  # components of a curve, which are enough to tell where it is least known


def in_components(scene: Scene, reduction: Reduction) -> Scene:
    """Return what a strategy that learns whole functions sees: each basis as a group of outputs."""
    group_of = _goal_in_components(scene.rules.outputs.goal, reduction)
    allowed = space_domain(scene.allowed).naming(list(group_of))
    names = allowed.rules.outputs.names
    rows = dict(zip(scene.observed.names, scene.observed.outputs, strict=True))
    rows.update(zip(reduction.components.names, reduction.components.outputs, strict=True))
    results = torch.stack([rows[name] for name in names])

    @cache
    def fit() -> Model:
        return Composite.of(cast(Composite, scene.model).inner, reduction, names, results)

    groups = list(dict.fromkeys(group_of.values()))
    return replace(
        scene,
        observed=replace(scene.observed, outputs=results, names=names, noise=None),
        allowed=allowed,
        fit=fit,
        groups=tuple(groups.index(group) for group in group_of.values()),
        base=None,
    )


def _goal_in_components(goal: tuple[str, ...], reduction: Reduction) -> dict[str, object]:
    """The rows that stand for the `goal`'s outputs, each with a key that its group shares."""
    group_of: dict[str, object] = {}
    for name in goal:
        bases = [basis for basis in reduction.bases if name in basis.forms and basis.rank > 1]
        if bases:
            group_of |= dict.fromkeys(component_names(bases[0])[:_LEADING], bases[0])
        else:
            group_of[name] = whole_of(name)
    return group_of
