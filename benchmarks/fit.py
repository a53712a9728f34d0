"""A cold Gaussian-kernel fit on Hartmann6, against BoTorch's default SingleTaskGP."""

import torch

import gpsample as gs
from common import arguments, report, seeds, spread, timed
from peers import fit_botorch


def trial(n: int, seed: int) -> list[float]:
    """Our seconds, BoTorch's seconds, and our test RMSE as a multiple of BoTorch's."""
    problem, generator = gs.problems.get("hartmann6"), torch.Generator().manual_seed(seed)
    x, new = torch.rand(n + 4000, 6, generator=generator, dtype=torch.float64).split([n, 4000])
    ours, our_time = timed(gs.Kriging("gaussian").fit, x, problem(x))
    theirs, their_time = timed(fit_botorch, x, problem(x))
    with torch.no_grad():
        their_mean = torch.cat([theirs.posterior(part).mean[:, 0] for part in new.split(500)])
    errors = [(mean - problem(new)).norm().item() for mean in (ours.predict_mean(new), their_mean)]
    return [our_time, their_time, errors[0] / errors[1]]


def main() -> None:
    options = arguments(__doc__)
    trial(50, 0)  # neither side pays for its first call
    for n in (100,) if options.quick else (100, 300, 1000):
        trials = [trial(n, seed) for seed in seeds(options, 5 if n == 1000 else 11)]
        ours, theirs, error = torch.tensor(trials).T
        report(f"n = {n}, seconds", f"{ours.median():.3f} against {theirs.median():.2f}")
        report("  times faster", spread(theirs / ours, ".1f"), "5", (theirs / ours).median() >= 5)
        report("  RMSE over BoTorch's", spread(error, ".3f"), "1.05", error.median() <= 1.05)


if __name__ == "__main__":
    main()
