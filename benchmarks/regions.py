"""How many of qor's samples land in the wanted region, and how evenly they cover it."""

import torch
from torch import Tensor

import gpsample as gs
from common import arguments, lockstep, report, seeds, spread
from gpsample_kernels.distances import nearest_distance


def hartmann(chosen: range, budget: int, strategy: str) -> Tensor:
    """Each seed's share of samples within half of the true minimum."""
    problem = gs.problems.get("hartmann6")
    *_, last = lockstep(problem, "near-min:0.5", chosen, 51, budget, 10, strategy)
    return (last.outputs[0] <= -1.661).double().mean(-1)


def branin(chosen: range, budget: int) -> tuple[Tensor, Tensor]:
    """Each seed's share of later samples in the band, and the band's distance from them."""
    problem = gs.problems.get("branin")
    *_, last = lockstep(problem, "band:20:30", chosen, 8, budget, 1, "qor")
    inside = (last.outputs[0] - 25).abs() <= 5
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 200, dtype=torch.float64)] * 2)
    band = grid[(problem(problem.space.from_unit(grid)) - 25).abs() <= 5]
    gaps = nearest_distance(band.expand(len(chosen), -1, -1), last.x, inside)
    return inside[:, 8:].double().mean(-1), gaps.quantile(0.99, -1)


def main() -> None:
    options = arguments(__doc__)
    chosen, budget = seeds(options), 101 if options.quick else 301
    share = hartmann(chosen, budget, "qor")
    met = share.quantile(0.5) >= 0.45
    report(f"Hartmann6, share of {budget} inside", spread(share, ".0%"), "45%", met)
    report("  with plain top scores", spread(hartmann(chosen, budget, "qor:spread=false"), ".0%"))
    share, gap = branin(chosen, 40 if options.quick else 101)
    met = share.quantile(0.5) >= 0.7
    report("Branin, share of later samples in the band", spread(share, ".0%"), "70%", met)
    report("  99% of the band is this near one, in the unit square", spread(gap, ".3f"))


if __name__ == "__main__":
    main()
