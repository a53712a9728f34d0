"""One stage's process: its options, its deadline, and how it reports a result."""

import importlib
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import torch

from benchmarks.gpu import table


@dataclass(frozen=True)
class Session:
    """What a stage is given. After its `deadline`, a `time.time()`, it should start nothing new."""

    stage: str
    rows: Path
    device: str
    quick: bool
    deadline: float

    @property
    def has_card(self) -> bool:
        return self.device == "cuda"

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    def cuda(self) -> AbstractContextManager:
        """A context in which the device "cuda" works: the card's, or else the stand-in's."""
        if self.has_card:
            return nullcontext()
        from pretend_gpu import pretend_gpu

        return pretend_gpu()

    def report(self, item: str, result: str = "", verdict: str = table.MEASURED) -> None:
        """Put a row in the table, in place of any earlier one for this `item`."""
        print(f"{item}: {verdict} {result}")
        table.append(self.rows, table.Row(self.stage, item, verdict, result))

    @contextmanager
    def check(self, item: str) -> Iterator[list[str]]:
        """Pass or fail `item` by whether the block raises. It may add notes to the list."""
        self.report(item, verdict=table.RUNNING)  # which stays if the block hangs
        notes: list[str] = []
        try:
            yield notes
        except Exception as error:
            self.fail(item, error)
        else:
            self.report(item, "; ".join(notes), table.PASSED)

    def fail(self, item: str, error: Exception) -> None:
        """Report an `error`, with its traceback in the log."""
        traceback.print_exception(error)
        self.report(item, " ".join(f"{type(error).__name__}: {error}".split()), table.FAILED)


def main(stage: str, module: str, rows: str, device: str, quick: str, deadline: str) -> None:
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no GPU; --device cpu runs without one.")
    session = Session(stage, Path(rows), device, quick == "1", float(deadline))
    importlib.import_module(module).run(session)


if __name__ == "__main__":
    main(*sys.argv[1:])
