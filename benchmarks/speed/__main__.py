"""gpsample beside its peers, as one table to paste into a report. `make bench` runs this."""

import os
import platform
import sys
from pathlib import Path

import torch

import gpsample as gs
from benchmarks.common import arguments, markdown, rewrite
from benchmarks.speed.jobs import HEADER, commands, derivatives, exports, models, studies

JOBS = {
    "speed_models": [models.fit, models.predict, models.exact, models.window, models.million],
    "speed_means": [models.means, exports.exported],
    "speed_studies": [studies.qor, studies.screening, studies.step, studies.lockstep, studies.lola],
    "speed_scale": [studies.workers],
    "speed_derivatives": [derivatives.hessian, derivatives.training],
    "speed_commands": [commands.demo, commands.suggest, commands.page],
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
            print(*filter(None, rows[-1]), sep="; ", file=sys.stderr, flush=True)
        if chosen == jobs and options.device == "cpu" and not options.quick:
            rewrite("performance.md", section, markdown([HEADER, *rows]))
        table += rows
    print(f"\n{machine(options.device)}\n\n{markdown([HEADER, *table])}")


if __name__ == "__main__":
    main()
