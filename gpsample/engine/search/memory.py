"""Typed records of what a strategy carries from one step to the next."""

from dataclasses import dataclass, fields
from typing import Self

from gpsample.engine.search.scene import Scene


@dataclass(frozen=True, eq=False)
class StoredState:
    """A record of tensors [b, ...] that lives in a scene's `memory`.

    The name of each field is its key there and in a study's file, so it must never change.
    """

    @classmethod
    def load(cls, scene: Scene) -> Self | None:
        """Return the record that was last saved, or None if there is none yet."""
        names = [field.name for field in fields(cls)]
        if any(name not in scene.memory for name in names):
            return None
        return cls(**{name: scene.memory[name] for name in names})

    def save(self, scene: Scene) -> None:
        """Put this record in the scene's memory, for the next point or step."""
        scene.memory.update(vars(self))
