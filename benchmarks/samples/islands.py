"""How many separate feasible regions the `islands` strategy samples."""

import torch
from scipy import ndimage
from torch import Tensor

import gpsample as gs
from benchmarks.common import arguments, report, shared, spread

_CELLS = 801


def islands_found(name: str, iterations: int, **settings: object) -> tuple[Tensor, int]:
    """Each seed's number of islands with a feasible sample, and how many there are."""
    problem = gs.problems.get(name)
    steps = torch.linspace(0, 1, _CELLS, dtype=torch.float64)
    grid = problem.space.from_unit(torch.cartesian_prod(steps, steps)).view(_CELLS, _CELLS, 2)
    # A little below 0, since Gomez 3 also has single feasible points that are no islands.
    labels, total = ndimage.label(problem.limits["g"](grid) < -1e-9)
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    labels = torch.tensor(labels[tuple(nearest)] * (distance < 4))
    result = gs.compare(name, "islands", initial=21, budget=21 + iterations, **settings)
    x = torch.stack(result.samples(name, "islands"))
    cells = (problem.space.to_unit(x) * (_CELLS - 1)).round().long()
    found = labels[cells.unbind(-1)] * (problem.limits["g"](x) <= 0)
    return torch.tensor([len({*row} - {0}) for row in found.tolist()]), total


def main() -> None:
    options = arguments(__doc__)
    tasks = [("gomez3", 20, True), ("gomez3", 151, False), ("newbranin", 30, False)]
    for name, iterations, cheap in tasks:
        iterations = 3 if options.quick else iterations
        found, total = islands_found(name, iterations, cheap=cheap, **shared(options))
        what = f"{name}, {'cheap' if cheap else 'expensive'}, of {total} in {iterations} iterations"
        report(what, spread(found, "g"))


if __name__ == "__main__":
    main()
