"""Check and time gpsample on a GPU within eight minutes, from a checkout that is not installed."""

import argparse
import sys
from pathlib import Path

from benchmarks.gpu import table
from benchmarks.gpu.runner import ROOT, Runner, Stage

STAGES = {
    "kernels": Stage("benchmarks.gpu.kernels", weight=2),
    "loops": Stage("benchmarks.gpu.loops", weight=2),
    "agreement": Stage("benchmarks.gpu.agreement", weight=3),
    "tests": Stage("benchmarks.gpu.card_tests", weight=4),
    "times": Stage("benchmarks.gpu.times", weight=6),
    "profile": Stage("benchmarks.gpu.profile", weight=1),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*STAGES], default=[*STAGES])
    parser.add_argument(
        "--device",
        choices=["cuda", "cpu"],
        default="cuda",
        help="cpu checks with Triton's interpreter, Numba's simulator and a stand-in for a GPU",
    )
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--seconds", type=float, default=470, help="the limit for all stages")
    parser.add_argument("--out", type=Path, default=ROOT / "runs" / "gpu", help="for the results")
    options = parser.parse_args()

    chosen = {name: stage for name, stage in STAGES.items() if name in options.only}
    rows = Runner(options.out, options.device, options.quick).run(chosen, options.seconds)
    print(f"This table and each stage's log are in {options.out}.\n", file=sys.stderr, flush=True)
    print(table.markdown(rows), end="")
    return int(any(row.is_bad for row in rows))


if __name__ == "__main__":
    sys.exit(main())
