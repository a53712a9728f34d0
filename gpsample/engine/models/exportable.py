"""The method by which studies, emulators and models are exported."""

import os
from collections.abc import Sequence
from pathlib import Path

from gpsample.core import plugs


class Exportable:
    """Has models that can be written as a file for other tools."""

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        std: bool = False,
        outputs: str | Sequence[str] | None = None,
        binary: bool = True,
        overwrite: bool = False,
    ) -> Path:
        """Write a file that predicts without gpsample, and return its path.

        The file takes and gives the user's own units and names.

        Args:
            path: Its ending gives the format: ".py" for NumPy alone, ".c", ".onnx" or ".fmu".
            std: Give each output's std, 95% interval and median too, in n² numbers for n samples.
            outputs: Those to export; by default all, of which any without a model are fitted now.
            binary: Whether an FMU gets a binary beside its sources, which needs a C compiler.
            overwrite: Replace even a file that gpsample did not write, or that has been edited.
        """
        return plugs.export(
            self, path, std=std, outputs=outputs, binary=binary, overwrite=overwrite
        )
