"""How busy asynchronous workers are kept, and what it costs to store a result."""

import tempfile
import time
from argparse import Namespace

import torch

import gpsample as gs
from benchmarks.common import median, report, run_parts, timed

WORKERS = 10


def busy(options: Namespace) -> None:
    """A function of six inputs that sleeps 1 to 5 s, in ten worker processes, with a store."""
    scale = 0.1 if options.quick else 1

    def sleeper(x: list[float]) -> float:
        time.sleep(scale * (1 + 4 * (1e6 * x[0] % 1 if 0 < x[0] < 1 else 0.5)))
        return sum((value - 0.3) ** 2 for value in x)

    for asynchronous in True, False:
        with tempfile.TemporaryDirectory() as folder:
            settings = {"budget": 40 if options.quick else 300, "seed": options.first_seed}
            settings |= {"workers": WORKERS, "asynchronous": asynchronous, "path": folder}
            study, seconds = timed(gs.run, sleeper, [(0, 1)] * 6, "min", **settings)
        runs = study.to_frame()
        share = runs.simulate_seconds.sum() / (WORKERS * seconds)
        label = "Asynchronous" if asynchronous else "Synchronous"
        report(f"{label}, busy over the whole {seconds:.0f} s", f"{share:.1%}")


def storing(options: Namespace) -> None:
    """The time of a `tell` of one result with a store, less that without."""
    x = torch.rand(50 if options.quick else 1000, 6, generator=torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory(dir=".") as folder:
        studies = [gs.Study([(0, 1)] * 6, "min", path=path) for path in (folder, None)]
        times = [[timed(study.tell, row, row.sum())[1] for study in studies] for row in x]
    cost = 1e3 * torch.tensor(times).diff().neg()[:, 0]
    words = f"{cost.mean():.2f} ms on average, {median(cost):.2f} ms in the median"
    report("Storing a result", words)


if __name__ == "__main__":
    run_parts(__doc__, busy, storing)
