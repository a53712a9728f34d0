"""Running the stages, each in a process of its own and under a time limit."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from benchmarks.gpu import ABSENT, table

ROOT = Path(__file__).parents[2]
_GRACE = 0.1  # the share of a stage's time in which it starts nothing new


@dataclass(frozen=True)
class Stage:
    """A `module` with a function `run(session)`, and its `weight` in sharing out the time."""

    module: str
    weight: float


@dataclass(frozen=True)
class Runner:
    """Runs stages on a `device`, and keeps their rows, logs and table in `folder`."""

    folder: Path
    device: str
    quick: bool

    def run(self, stages: Mapping[str, Stage], seconds: float) -> list[table.Row]:
        """The rows of all `stages`, within `seconds`. Time that one leaves goes to the others."""
        end = time.time() + seconds
        self.folder.mkdir(parents=True, exist_ok=True)
        self._rows.write_text("")
        waiting = dict(stages)
        with tempfile.TemporaryDirectory() as stubs:
            environment = self._environment(Path(stubs))
            for name, stage in stages.items():
                share = stage.weight / sum(each.weight for each in waiting.values())
                self._run_stage(name, stage, share * (end - time.time()), environment)
                del waiting[name]
        return self._write_table()

    def _run_stage(self, name: str, stage: Stage, limit: float, environment: dict) -> None:
        print(f"{name}: at most {limit:.0f} s", file=sys.stderr, flush=True)
        started = time.time()
        command = [sys.executable, "-m", "benchmarks.gpu.session", name, stage.module]
        command += [str(self._rows), self.device, str(int(self.quick))]
        command += [str(started + (1 - _GRACE) * limit)]
        with (log := self.folder / f"{name}.log").open("w") as file:
            process = subprocess.Popen(
                command,
                cwd=ROOT,
                env=environment,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            while process.poll() is None and time.time() < started + limit:
                time.sleep(0.2)
                self._write_table()
            status = process.poll()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # its workers too
        if status is None:
            trouble = f"stopped at its limit of {limit:.0f} s"
        elif status:
            last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
            trouble = f"ended with status {status}: {last_line}"
        else:
            return
        table.append(self._rows, table.Row(name, "the stage", table.FAILED, trouble))

    def _environment(self, stubs: Path) -> dict[str, str]:
        """What lets a stage import the checkout, and on the CPU none of the `ABSENT` packages."""
        paths = [ROOT, ROOT / "kernels", ROOT / "tests"]
        if self.device == "cpu":
            paths.insert(0, stubs)
            for package in ABSENT:
                error = f"ModuleNotFoundError('No module named {package}', name='{package}')"
                (stubs / f"{package}.py").write_text(f"raise {error}\n")
        search_path = filter(None, [*map(str, paths), os.environ.get("PYTHONPATH")])
        return os.environ | {
            "PYTHONPATH": os.pathsep.join(search_path),
            "PYTHONUNBUFFERED": "1",
            "GPSAMPLE_CACHE": os.environ.get("GPSAMPLE_CACHE", str(ROOT / "build" / "loops")),
            "CUBLAS_WORKSPACE_CONFIG": ":4096:8",  # for deterministic algorithms
        }

    def _write_table(self) -> list[table.Row]:
        rows = table.read(self._rows)
        (self.folder / "table.md").write_text(table.markdown(rows), "utf-8")
        return rows

    @property
    def _rows(self) -> Path:
        return self.folder.absolute() / "rows.jsonl"
