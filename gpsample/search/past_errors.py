"""How wrong the model was at the last proposals, for strategies that are driven by that."""

import torch
from torch import Tensor

from gpsample.search.scene import Scene
from gpsample_kernels import nearest_index, take_rows

_SAME_POINT = 1e-3


def remember(scene: Scene, x: Tensor, count: int) -> Tensor:
    """Note what is predicted at the proposals `x`, keep the last `count`, and hand `x` back."""
    for name, new in ("asked", x), ("expected", scene.model.predict_mean(x).movedim(0, -1)):
        scene.memory[name] = torch.cat([scene.memory.get(name, new[:, :0]), new], 1)[:, -count:]
    return x


def last_errors(scene: Scene, count: int) -> tuple[Tensor, Tensor]:
    """The rows [b, ≤ count] of the last proposals among the samples, and their squared errors.

    A proposal that failed or is still pending has no error.
    """
    x, outputs, _ = scene.observed
    asked = scene.memory.get("asked", x[:, :1])[:, -count:]
    rows = nearest_index(asked, x)
    real = take_rows(outputs.movedim(0, -1), rows)
    errors = (real - scene.memory.get("expected", real)[:, -count:]).movedim(-1, 0)
    told = (take_rows(x, rows) - asked).abs().amax(-1) <= _SAME_POINT
    return rows, scene.squares(errors).sum(0).nan_to_num(0) * told
