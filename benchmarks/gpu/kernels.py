"""Every Triton kernel against plain torch, and every operation with a CUDA form against the CPU."""

import os
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.gpu.session import Session
from gpsample_kernels import Stream, distances, fused, linalg, repeatable

# Points m, samples n, and the instances that share the samples. All make each instance loop.
SMALL = [{"m": 40, "n": 103, "dim": 3, "shares": 2}]
LARGE = [
    {"m": 2100, "n": 1100, "dim": 6, "shares": None},
    {"m": 70, "n": 135, "dim": 1000, "shares": 2},
]


def run(session: Session) -> None:
    if not session.has_card:
        os.environ["TRITON_INTERPRET"] = "1"
    device = torch.device(session.device)
    for name in fused.NAMES:
        for dtype in torch.float64, torch.float32:
            with session.check(f"{name} in {dtype}"):
                for sizes in SMALL if session.quick else SMALL + LARGE * session.has_card:
                    fault = fused.fault(name, device, dtype, **sizes)
                    assert not fault, f"{fault} at {sizes}"
    os.environ.pop("TRITON_INTERPRET", None)

    for name, (operation, arguments) in _operations().items():
        with session.check(name):
            expected = operation(*arguments)
            with session.cuda():
                found = operation(*(argument.cuda() for argument in arguments)).cpu()
            torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9, equal_nan=True)


def _operations() -> dict[str, tuple[Callable[..., Tensor], list[Tensor]]]:
    """Each operation that takes another way on CUDA, with arguments on the CPU."""
    stream = Stream.from_seeds(torch.arange(2))
    roots = stream.normal(50, 40, 40)
    matrices = roots @ roots.mT + torch.eye(40)
    factors = torch.linalg.cholesky(matrices)
    values = stream.fork("values").normal(50, 40)
    return {
        "a triangular solve of 600,000 columns": (
            lambda factor, columns: linalg.solve_triangular(factor, columns, upper=False),
            [factors[:, 0, :20, :20], stream.uniform(20, 600_000)],
        ),
        "cholesky_solve": (linalg.cholesky_solve, [factors, values[..., None]]),
        "cholesky_inverse": (linalg.cholesky_inverse, [factors]),
        "solve_positive": (linalg.solve_positive, [matrices, values]),
        "median": (repeatable.median, [values.where(values < 1, torch.nan)]),
        "kth_least": (lambda table: repeatable.kth_least(table, 7), [values]),
        "sums_by": (
            lambda index, table: repeatable.sums_by(index, table, 5),
            [torch.arange(40) % 5, values],
        ),
        "least": (lambda table: distances.least(table, 5)[1], [roots]),
        "random streams": (
            lambda seeds: Stream.from_seeds(seeds).normal(40_000),
            [torch.arange(3)],
        ),
    }
