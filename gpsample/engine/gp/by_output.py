"""A study's `mean=` and `process_std=`, which may be given for outputs by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpsample.core import InputError
from gpsample.engine.gp.data.known import PerOutput


def per_output(setting: Any, name: str, outputs: Sequence[str], goal: Sequence[str]) -> Any:
    """Return the `setting` for each of the `outputs`. Unless it names them, it is the `goal`'s."""
    if setting is None:
        return None
    if not isinstance(setting, Mapping):
        meant = goal or outputs
        if len(meant) > 1:
            raise InputError(
                f"{name} must be a dict that says which of {', '.join(meant)} it is for."
            )
        setting = {meant[0]: setting}
    return PerOutput(setting.get(output) for output in outputs)
