"""gpsample beside its peers, as one table to paste into a report. `make bench` runs this."""

import os
import platform
import sys
from pathlib import Path

import torch

import gpsample as gs
from benchmarks.common import arguments, markdown, rewrite
from benchmarks.speed.jobs import HEADER, batches, commands, derivatives, exports, models, studies

UNPUBLISHED = "release"  # the section that the manual does not have
JOBS = {
    "speed_batches": [batches.batches],
    UNPUBLISHED: [batches.release],
    "speed_steps": [studies.step, studies.lockstep],
    "speed_fits": [models.fit],
    "speed_models": [models.predict, models.exact, models.window, models.million],
    "speed_means": [models.means, exports.exported],
    "speed_studies": [studies.qor, studies.screening, studies.lola],
    "speed_scale": [studies.workers],
    "speed_derivatives": [derivatives.hessian, derivatives.training],
    "speed_commands": [batches.first_use, commands.demo, commands.suggest, commands.page],
}


def machine(device: str) -> str:
    """What the figures were measured on."""
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = info.read_text().partition("model name")[2].split("\n")[0].strip("\t :") or cpu
    where = f"{cpu}, {torch.get_num_threads()} of {os.cpu_count()} cores"
    if torch.device(device).type == "cuda":
        where = f"{torch.cuda.get_device_name(device)}; peers other than BoTorch on {where}"
    return f"gpsample {gs.__version__} and torch {torch.__version__} on {where}."


def main() -> None:
    options = arguments(__doc__, [job.__name__ for jobs in JOBS.values() for job in jobs])
    table = []
    for section, jobs in JOBS.items():
        chosen, rows = [job for job in jobs if job.__name__ in options.only], []
        for row in (row for job in chosen for row in job(options)):
            rows.append(row.cells())
            table.append([*rows[-1], row.verdict])
            print(*filter(None, table[-1]), sep="; ", file=sys.stderr, flush=True)
        is_whole = chosen == jobs and options.device == "cpu" and not options.quick
        if is_whole and section != UNPUBLISHED:
            rewrite("performance.md", section, markdown([HEADER, *rows]))
    print(f"\n{machine(options.device)}\n\n{markdown([[*HEADER, 'Target'], *table])}")


if __name__ == "__main__":
    main()
