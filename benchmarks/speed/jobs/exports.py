"""An exported model in C, beside the model that it came from."""

import subprocess
import tempfile
import timeit
from argparse import Namespace
from functools import partial
from pathlib import Path

import torch

import gpsample as gs
from benchmarks.speed.jobs import Row, Rows

CLOCK = """
#include <stdio.h>
#include <time.h>
void wing_predict(const double *x, double *mean);
int main(void) {
    double x[6] = {0.3, 0.6, 0.2, 0.8, 0.4, 0.5}, mean, total = 0;
    const clock_t start = clock();
    for (int i = 0; i < 20000; i++) {
        x[i % 6] = i % 997 / 997.0;
        wing_predict(x, &mean);
        total += mean;
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / 20000, total);
}
"""


def exported(options: Namespace) -> Rows:
    """One point's mean from 200 samples in six inputs, compiled by `cc -O2`."""
    generator = torch.Generator().manual_seed(options.first_seed)
    x = torch.rand(201, 6, generator=generator).double()
    hartmann = gs.problems.get("hartmann6")(x[1:])
    additive = (6 * x[1:]).sin().sum(-1)  # for which the flexible model takes the ANOVA kernel
    for kernel, y in ("gaussian", hartmann), ("matern52", hartmann), ("flexible", additive):
        model = gs.Kriging(kernel).fit(x[1:], y)
        theirs = min(timeit.repeat(partial(model.predict_mean, x[:1]), number=200, repeat=10)) / 200
        with tempfile.TemporaryDirectory() as folder:
            model.export(Path(folder, "wing.c"))
            Path(folder, "main.c").write_text(CLOCK)
            subprocess.run(["cc", "-O2", "main.c", "wing.c", "-lm"], cwd=folder, check=True)
            turns = [subprocess.check_output("./a.out", cwd=folder).split()[0] for _ in range(5)]
        work = f"One point's mean in exported C, {model.kernel}"
        yield Row(work, min(map(float, turns)), "Our `predict_mean`", theirs)
