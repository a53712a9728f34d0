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

_LEADING = 8  # components of a curve, which are enough to tell where it is least known


def in_components(scene: Scene, reduction: Reduction) -> Scene:
    """What a strategy that learns whole functions sees. A basis's components are one group."""
    groups, bases = dict[str, object](), reduction.bases
    for name in scene.rules.outputs.goal:
        basis = next((own for own in bases if name in own.forms and own.rank > 1), None)
        groups |= (
            {name: whole_of(name)}
            if basis is None
            else dict.fromkeys(component_names(basis)[:_LEADING], basis)
        )
    allowed, observed, data = scene.allowed.naming([*groups]), scene.observed, reduction.components
    rows = dict(
        zip((*observed.names, *data.names), (*observed.outputs, *data.outputs), strict=True)
    )
    names = allowed.rules.outputs.names
    told = torch.stack([rows[name] for name in names])

    @cache
    def fit() -> Model:
        return Composite.of(cast(Composite, scene.model).inner, reduction, names, told)

    numbers = tuple([*dict.fromkeys(groups.values())].index(group) for group in groups.values())
    seen = replace(observed, outputs=told, names=names, noise=None)
    return replace(scene, observed=seen, allowed=allowed, fit=fit, groups=numbers, base=None)
