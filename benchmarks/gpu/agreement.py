"""The CPU against CUDA: each goal from the same runs, a bulk prediction, and a repeated study.

Whole studies part ways at the first near tie, so each goal is compared over one step.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import gpsample as gs
from benchmarks.gpu.session import Session
from gpsample_kernels import Stream

SQUARE = {"a": (0, 1), "b": (0, 1)}
SCATTERED = {"a": gs.Real(0, 1, std=0.05), "b": gs.Random("norm", mean=0.5, std=0.1)}
RANDOM = {name: gs.Random("norm", mean=0.5, std=0.1) for name in "ab"}
_PREDICTIONS, _ANSWERS, _POINTS = 1e-3, 1e-2, 2e-2  # the differences that are allowed


def simulator(x: Tensor) -> dict[str, Tensor]:
    a, b = x.unbind(-1)
    times = torch.linspace(0, 2, 12, dtype=x.dtype)
    return {
        "y": (5 * a).sin() + 3 * (b - 0.4).square() * (1 + a),
        "g": (a + 0.3 * b).exp() + 0.2 * (6 * b).sin(),
        "curve": (1 + a[:, None]) * (-3 * b[:, None] * times).exp(),
    }


@dataclass(frozen=True)
class Case:
    """A goal, the figures of its answer, and a study's other settings."""

    goal: Any
    answer: Callable[[gs.Study], Any]
    settings: dict[str, Any] = field(default_factory=dict)


def cases() -> dict[str, Case]:
    measured = simulator(torch.tensor([[0.3, 0.6]], dtype=torch.float64))["curve"][0]
    limit = {"constraints": "g <= 2.5"}
    return {
        "optimum": Case("min:y", lambda study: study.recommend().y, limit),
        # The front itself is sorted by a library on the CPU.
        "trade-off": Case(
            "pareto:min=y:max=g", lambda study: study.models["g"].predict(study.x).mean
        ),
        "region": Case("band:0:0.5:output=y", lambda study: study.region().volume),
        "approximation": Case("approximate:output=y", lambda study: study.diagnose().q2),
        "calibration": Case(
            gs.Match({"curve": measured}, 0.02), lambda study: study.calibration().x
        ),
        "reliability": Case(
            gs.Reliability(), lambda study: study.reliability().beta, limit | {"space": RANDOM}
        ),
        "yield": Case("yield", lambda study: study.recommend().y, limit | {"space": SCATTERED}),
    }


def run(session: Session) -> None:
    warnings.simplefilter("ignore", gs.GpsampleWarning)
    warnings.filterwarnings("error", "The Triton kernel")
    with session.check("a prediction at 600,000 points") as notes:
        notes.append(f"differs by {_bulk_prediction(session):.0e}")
    with session.check("one study twice") as notes:
        with session.cuda():
            first, second = _whole_study(session), _whole_study(session)
        assert torch.equal(first, second), f"they differ by {(first - second).abs().max():.0e}"
        notes.append(f"all {len(first)} points are the same")
    for name, case in cases().items():
        with session.check(name) as notes:
            on_cpu = _one_step(case, "cpu")
            with session.cuda():
                on_cuda = _one_step(case, "cuda")
            notes.append(_compared(on_cpu, on_cuda))


def _one_step(case: Case, device: str) -> dict[str, Tensor]:
    """The predictions, the answer and the next points, from 16 runs that are always the same."""
    settings = {"space": SQUARE, "goal": case.goal, "initial": gs.Sobol(16)} | case.settings
    x = gs.Study(**settings, device="cpu").ask(16)
    study = gs.Study(**settings | {"initial": 0}, device=device)
    study.tell(x, simulator(x))
    assert study.device.type == device
    model = next(iter(study.models.values()))
    return {
        "predictions": torch.stack([*model.predict(x.lerp(x.flip(0), 0.3))]),
        "answer": torch.as_tensor(case.answer(study), dtype=torch.float64),
        "points": study.space.to_unit(study.ask(4)),
    }


def _compared(on_cpu: dict[str, Tensor], on_cuda: dict[str, Tensor]) -> str:
    predictions = _difference(on_cuda["predictions"], on_cpu["predictions"])
    answer = _difference(on_cuda["answer"], on_cpu["answer"])
    # A near tie may go the other way, and move the points after it too.
    points = torch.cdist(on_cuda["points"], on_cpu["points"]).amin(-1).median().item()
    words = f"predictions differ by {predictions:.0e}, answers {answer:.0e}, points {points:.0e}"
    assert predictions < _PREDICTIONS and answer < _ANSWERS and points < _POINTS, words
    return words


def _bulk_prediction(session: Session) -> float:
    """Two models of 20 samples, whose points then all go into one batched solve."""
    x, new = Stream.from_seeds(torch.arange(2)).uniform(600_020, 3).split([20, 600_000], 1)
    y = (4 * x).sin().sum(-1)
    worst = 0.0
    for trend in "constant", "linear":
        settings = gs.Kriging("matern52", trend, lengthscale=0.5, nugget=1e-6)
        expected = torch.stack(settings.fit(x, y).predict(new))
        with session.cuda():
            found = torch.stack(settings.fit(x.cuda(), y.cuda()).predict(new.cuda())).cpu()
        worst = max(worst, _difference(found, expected))
    assert worst < 1e-7, f"it differs by {worst:.0e}"
    return worst


def _whole_study(session: Session) -> Tensor:
    problem = gs.problems.get("hartmann6")
    sizes = {"initial": 20, "batch": 5, "budget": 25 if session.quick else 50}
    return gs.run(problem, problem.space, "min", vectorized=True, device="cuda", **sizes).x


def _difference(found: Tensor, expected: Tensor) -> float:
    """The largest difference, over the largest value; infinite if either has a NaN."""
    share = (found - expected).abs().max() / expected.abs().max()
    return share.nan_to_num(torch.inf).item()
