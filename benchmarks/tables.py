"""The held-out error of `gpsample fit` on measured tables, beside BoTorch's and SMT's.

It needs a folder, named by GPSAMPLE_DATA, with the files that docs/benchmarks.md credits.
"""

import os
from pathlib import Path

import pandas as pd
import torch

import gpsample as gs
from common import arguments, report, seeds
from peers import FITTERS

DATA = Path(os.environ.get("GPSAMPLE_DATA", Path(__file__).parents[2] / "shared" / "data"))
TRAINING = 240  # SMT needs a minute for these, and several for twice as many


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


def main() -> None:
    options = arguments(__doc__)
    for name, (frame, column) in tasks().items():
        space = gs.Space({key: (values.min(), values.max()) for key, values in frame.items()})
        x, y, errors = space.read(frame), torch.tensor(column.to_numpy()), []
        unit, design = space.to_unit(x), x.unique(dim=0, return_inverse=True)[1]
        for seed in seeds(options, 5):
            # Repeats of a design stay together, and SMT, which refuses them, gets one of each.
            order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
            rows = order[pd.Series(design[order]).drop_duplicates().index]
            train = rows[: 30 if options.quick else TRAINING]
            test = ~torch.isin(design, design[train])
            model = gs.Emulator.fit(space, x[train], y[train], device=options.device)
            predictions = [model.predict(x[test]).predicted_mean.to_numpy().copy()]
            predictions += [
                FITTERS[k](unit[train], y[train])(unit[test]) for k in ("BoTorch", "SMT")
            ]
            errors.append([gs.metrics.rmse(mean, y[test]).item() for mean in predictions])
        ours, botorch, smt = torch.tensor(errors).mean(0).tolist()
        report(name, f"mean RMSE {ours:.4g}, BoTorch {botorch:.4g}, SMT {smt:.4g}")
        ratio = ours / min(botorch, smt)
        report("  over the better", f"{ratio:.3f}", "1.05", ratio <= 1.05)


if __name__ == "__main__":
    main()
