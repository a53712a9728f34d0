"""The method by which studies, emulators and models are exported."""

import os
from collections.abc import Sequence
from pathlib import Path


class Exportable:
    """Has models that can be written as a file for other tools."""

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        std: bool = False,
        outputs: str | Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write a file that predicts without gpsample, in the user's own units and names.

        Args:
            path: Its ending gives the format: ".py" for NumPy alone, ".c", ".onnx" or ".fmu".
            std: Give each output's std and 95% interval too. That takes n² numbers for n samples.
            outputs: Those to export; by default all that have a model.
            overwrite: Replace even a file that gpsample did not write, or that has been edited.
        """
        from gpsample.export.writing import write  # which knows every kind of model

        return write(self, path, std, outputs, overwrite)
