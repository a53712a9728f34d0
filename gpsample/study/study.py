"""One study: ask for points, run them anywhere, and tell the results."""

import math
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpsample import options
from gpsample.arrays import CPU, Values, require_finite, resolve_device
from gpsample.criteria import log_gpoi
from gpsample.errors import GpsampleError, InputError, warn
from gpsample.goals import Goal, RegionGoal, as_goal
from gpsample.models.fitted import KrigingModel
from gpsample.models.kriging import Kriging
from gpsample.space import Space, SpaceLike
from gpsample.strategies.catalogue import as_strategy
from gpsample.strategies.scene import Strategy
from gpsample.study import views
from gpsample.study.initial import Initial, default_size, initial_points
from gpsample.study.ledger import Ledger
from gpsample.study.results import goal_output, read_results
from gpsample.study.sampler import Observed, Sampler
from gpsample_kernels.streams import Stream

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sample:
    """One evaluation: its inputs [d], the goal's output, and all outputs by name."""

    x: Tensor
    y: float
    outputs: dict[str, float]


class Study:
    """Decides where to run the simulator next. It takes and gives the user's own units.

    Args:
        space: The inputs: a dict of name → `(low, high)` or `Real`, a list of either, or a `Space`.
        goal: What to find out, such as `Band(20, 30)` or "band:20:30".
        strategy: A `Strategy`, or a name with options. None is the goal's default.
        initial: The first points: the size of a Latin hypercube, a design such as `Sobol(32)` or
            "grid:3", or the points themselves. None is a hypercube that suits the number of
            inputs, or no design at all if results are told before the first `ask`.
        seed: The same seed and results give the same proposals.
        device: "auto", "cpu" or "cuda". Points always come back on the CPU.
        surrogate: The model's settings; by default `Kriging()`.
        refit: Search for hyperparameters only at every `refit`-th step.
    """

    def __init__(
        self,
        space: SpaceLike,
        goal: Goal | str,
        strategy: Strategy | str | None = None,
        *,
        initial: Initial = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        surrogate: Kriging | None = None,
        refit: int = 1,
    ) -> None:
        self.space, self.goal = Space(space), as_goal(goal)
        self.strategy = as_strategy(strategy, self.goal)
        self.seed, self.device = options.whole(seed, "seed", 0, 2**63 - 1), resolve_device(device)
        if not isinstance(surrogate, Kriging | None):
            raise InputError(f"surrogate must be a gs.Kriging(...), not {surrogate!r}.")
        surrogate = (surrogate or Kriging()).for_unit_cube(self.space)
        stream = Stream.from_seeds(torch.tensor([self.seed], device=self.device))
        refit = options.whole(refit, "refit")
        self._sampler = Sampler(self.goal, self.strategy, surrogate, refit, stream)
        self._ledger = Ledger(self.space)
        self._output = self.goal.output
        self._snapshot: Observed | None = None
        self._design = None if initial is None else self._draw(initial)
        self._fill_until = 0

    def ask(self, count: int = 1) -> Tensor:
        """The next `count` points, as a float64 CPU tensor [count, d], pending until told."""
        count, started = options.whole(count, "count"), time.perf_counter()
        design = self.remaining_design()
        designed, proposed = design[:count], design[:0]
        if count > len(design):
            pending = self.space.to_unit(torch.cat([self.pending, designed]).to(self.device))
            fill = len(self._ledger.finished) < self._fill_until
            unit = self._sampler.propose(self._observed, pending[None], count - len(design), fill)
            proposed = self.space.from_unit(unit[0]).to(CPU)
        seconds = (time.perf_counter() - started) / count
        self._design = design[count:]
        self._ledger.add(designed, 0, seconds)
        self._ledger.add(proposed, self._sampler.steps, seconds)
        return torch.cat([designed, proposed])

    def tell(self, x: Values, y: Values, *, seconds: float = math.nan, error: str = "") -> None:
        """Record results, in any order and for points that were never asked for too.

        Args:
            x: [m, d] as a tensor, array, list or frame, or a dict of inputs by name.
            y: [m] numbers, or outputs by name in a dict, a frame or a list of dicts. NaN marks a
                failed run.
            seconds: How long each run took.
            error: Why the failed ones failed.
        """
        points = self._read(x)
        results = read_results(y, len(points), self.output)
        output = self._output
        for outputs in results:
            if any(map(math.isfinite, outputs.values())):
                output = goal_output(output, list(outputs))
        self._output, self._snapshot = output, None
        matches = self._ledger.match(points, self._ledger.pending)
        for point, outputs, match in zip(points, results, matches, strict=True):
            record = match or self._ledger.add(point[None], self._sampler.steps)[0]
            succeeded = math.isfinite(outputs.get(self.output, math.nan))
            record.x, record.simulate_seconds = point.tolist(), seconds
            record.outputs = {k: value for k, value in outputs.items() if not math.isnan(value)}
            record.status = "ok" if succeeded else "failed"
            record.error = "" if succeeded else error or "The result is not a finite number."
        if outside := int((~self.space.contains(points)).sum()):
            warn(f"{outside} of the points told lie outside the bounds; the model still uses them.")

    def add_pending(self, x: Values) -> None:
        """Note that `x` [m, d] is being run, so that proposals keep away from it."""
        self._ledger.add(self._read(x), self._sampler.steps)

    def cancel(self, x: Values) -> None:
        """Forget the pending points `x` [m, d], which will not be run after all."""
        matches = self._ledger.match(self._read(x), self._ledger.pending)
        if None in matches:
            raise InputError(f"Row {matches.index(None)} of x is not pending; see study.pending.")
        cancelled = set(map(id, matches))
        self._ledger.records = [r for r in self._ledger.records if id(r) not in cancelled]

    def remaining_design(self, budget: int | None = None) -> Tensor:
        """The initial points [m, d] still to be asked for. A default design shrinks to `budget`."""
        if self._design is None:
            dim = len(self.space.free)
            size = 0 if self._ledger.finished else default_size(dim, budget)
            self._design = self._draw(size)
            self._fill_until = 0 if size else min(dim + 1, default_size(dim))
        if len(self._design):  # leave out those that the user ran without asking
            told = [record for record in self._ledger.records if math.isnan(record.propose_seconds)]
            matches = self._ledger.match(self._design, told)
            self._design = self._design[[i for i, match in enumerate(matches) if match is None]]
        return self._design

    @property
    def output(self) -> str:
        """The name of the goal's output."""
        return self._output or "y"

    @property
    def x(self) -> Tensor:
        """The finished samples [n, d], in the order in which they were asked for."""
        return self._ledger.points(self._ledger.finished)

    @property
    def y(self) -> Tensor:
        """The goal's output [n]; NaN where the run failed."""
        return self._ledger.values([self.output])[0]

    @property
    def pending(self) -> Tensor:
        """The points [p, d] that were asked for and not yet told."""
        return self._ledger.points(self._ledger.pending)

    @property
    def errors(self) -> dict[int, str]:
        """Why runs failed, by their row in `x`."""
        return {i: record.error for i, record in enumerate(self._ledger.finished) if record.error}

    @property
    def model(self) -> KrigingModel:
        """The surrogate of the goal's output, fitted to every result so far."""
        needed = self._sampler.surrogate.fewest_samples(len(self.space.free))
        if (found := int(self.y.isfinite().sum())) < needed:
            raise GpsampleError(
                f"A model needs {needed} results, and the study has {found} so far."
            )
        return replace(self._sampler.model(self._observed)[0, 0], space=self.space)

    @property
    def best(self) -> Sample | None:
        """The best sample; for a band, the one deepest inside it. None if nothing qualifies."""
        loss = self.goal.loss(self.y).nan_to_num(math.inf, math.inf)
        if len(loss) == 0 or not self.goal.accepts(loss.min()):
            return None
        index = int(loss.argmin())
        outputs = dict(self._ledger.finished[index].outputs)
        return Sample(self.x[index], outputs[self.output], outputs)

    @property
    def limits(self) -> tuple[float, float]:
        """The outputs between which the goal's region lies, as far as is known."""
        if not isinstance(self.goal, RegionGoal):
            raise GpsampleError(f"The goal {type(self.goal).__name__} does not describe a region.")
        noise = self.model.noise_std.to(CPU) if self.goal.allows_noise else self.y.new_zeros(())
        low, high = self.goal.limits(self.y, noise)
        return low.item(), high.item()

    @property
    def inside(self) -> Tensor:
        """[n], true for the samples that lie in the goal's region."""
        y = self.y
        low, high = self.limits if y.isfinite().any() else (math.inf, -math.inf)
        return (y >= low) & (y <= high)

    def probability(self, x: Values) -> Tensor:
        """The probability [m] that the noise-free output at `x` [m, d] lies in the region."""
        mean, std = self.model.predict(x)
        return log_gpoi(mean, std, *mean.new_tensor(self.limits)).exp().to(CPU)

    def to_frame(self) -> "pd.DataFrame":
        """A row per point, the pending too: inputs, outputs, status, batch, timings and error."""
        return self._ledger.to_frame(self.output)

    def summary(self) -> str:
        """What the study has found, in a few sentences."""
        return views.summary(self)

    def plot(self) -> "Figure":
        """A matplotlib figure of the results in order, and of where the samples lie."""
        return views.figure(self)

    def __repr__(self) -> str:
        counts = f"{len(self._ledger.finished)} samples, {len(self._ledger.pending)} pending"
        return f"Study({self.goal}, {self.space.dim} inputs, {counts})"

    @property
    def _observed(self) -> Observed:
        if self._snapshot is None:
            outputs = self._ledger.values([self.output]).to(self.device)
            unit = self.space.to_unit(self.x.to(self.device))
            self._snapshot = Observed(unit[None], outputs[:, None])
        return self._snapshot

    def _draw(self, initial: Initial) -> Tensor:
        return initial_points(initial, self.space, self._sampler.stream)[0].to(CPU)

    def _read(self, x: Values) -> Tensor:
        points = self.space.read(x, device=CPU).detach()
        if points.ndim != 2:
            raise InputError(f"x must have shape [n, {self.space.dim}], not {list(points.shape)}.")
        require_finite(points, "x")
        if not (usable := self.space.to_unit(points).isfinite().all(-1)).all():
            row = int(usable.byte().argmin())
            raise InputError(f"Row {row} of x must be positive in every input on a log scale.")
        return points
