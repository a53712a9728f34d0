"""The held-out error of `gpsample fit` on measured tables, beside BoTorch's and SMT's.

It needs a folder, named by GPSAMPLE_DATA, with the files that docs/benchmarks.md credits.
"""

import warnings
from argparse import Namespace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import DATA, report, run_parts, seeds
from benchmarks.peers.models import FITTERS

FEW = 240


def tasks() -> dict[str, tuple[pd.DataFrame, "pd.Series[float]"]]:
    """The inputs and the output of each task."""
    barrel = gs.read_table(DATA / "crossed_barrel.csv")
    yacht = gs.read_table(DATA / "yacht_hydrodynamics.data")
    flight, engine = (gs.read_table(DATA / f"b777_engine_{k}.dat") for k in ("inputs", "outputs"))
    return {
        "Crossed barrel": (barrel.iloc[:, :-1], barrel.toughness),
        "Yacht": (yacht.iloc[:, :-1], yacht.column7),
        "Engine thrust": (flight, engine.column1),
        "Engine consumption": (flight, engine.column2),
    }


def trial(space: gs.Space, x: Tensor, y: Tensor, size: int, seed: int, device: str) -> list[float]:
    """The RMSE of each fit to `size` rows, on the designs that are not among them."""
    design, unit = x.unique(dim=0, return_inverse=True)[1], space.to_unit(x)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    if size <= FEW:  # SMT refuses repeated points
        train = order[pd.Series(design[order]).drop_duplicates().index][:size]
    else:
        train = order[design].argsort()[:size]
    test, peers = ~torch.isin(design, design[train]), ["BoTorch", "SMT"][: 1 + (size <= FEW)]
    settings: list[dict[str, Any]] = [{}, {"kriging": gs.Kriging()}]
    models = (gs.Emulator.fit(space, x[train], y[train], device=device, **s) for s in settings)
    means = [model.predict(x[test]).predicted_mean.to_numpy().copy() for model in models]
    with warnings.catch_warnings(action="ignore"):
        means += [FITTERS[peer](unit[train], y[train])(unit[test]) for peer in peers]
    return [gs.metrics.rmse(mean, y[test]).item() for mean in means]


def compare(options: Namespace, share: float | None, splits: int) -> None:
    """Train on a `share` of each table, or else on a few rows."""
    for name, (frame, column) in tasks().items():
        space = gs.Space({key: (values.min(), values.max()) for key, values in frame.items()})
        x, y = space.read(frame), torch.tensor(column.to_numpy())
        size = 30 if options.quick else FEW if share is None else round(share * len(x))
        errors = [trial(space, x, y, size, k, options.device) for k in seeds(options, splits)]
        ours, plain, *theirs = torch.tensor(errors).mean(0).tolist()
        words = ", ".join(map("{} {:.4g}".format, ["BoTorch", "SMT"], theirs))
        report(f"{name}, {size} rows", f"mean RMSE {ours:.4g}, {words}")
        report("  over plain Kriging", f"{ours / plain:.3f}")
        ratio = ours / min(theirs)
        report("  over the better", f"{ratio:.3f}")


def few(options: Namespace) -> None:
    """Few enough rows for SMT to fit them."""
    compare(options, None, 5)


def most(options: Namespace) -> None:
    """Four rows in five, against BoTorch alone."""
    compare(options, 0.8, 2)


if __name__ == "__main__":
    run_parts(__doc__, few, most)
