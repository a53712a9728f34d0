"""One study: ask for points, run them anywhere, and tell the results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.core import Delegate, InputError, Values, options, warn
from gpsample.core.devices import resolve_device
from gpsample.core.digests import State
from gpsample.core.errors import StoreError
from gpsample.core.names import require_units, units_of
from gpsample.engine.data.designs import Design
from gpsample.outputs.derived import Derived
from gpsample.space.constraints import ConstraintsLike, as_constraints
from gpsample.space.space import Space, SpaceLike
from gpsample.study.analysis import summaries
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.findings import Findings
from gpsample.study.asking import read_candidates
from gpsample.study.changes import Changed, settle
from gpsample.study.goals import GoalLike, as_goal
from gpsample.study.initial import Initial
from gpsample.study.ledger import Ledger
from gpsample.study.opening import SearchSettings, note_settings, open_ledger
from gpsample.study.planner import Planner
from gpsample.study.run_hooks import RunHooks
from gpsample.study.storage.arguments import stored_arguments
from gpsample.study.storage.provenance import Identity, Provenance
from gpsample.study.storage.store import Store
from gpsample.study.strategies import StrategyLike
from gpsample.study.suspicions import Suspicions
from gpsample_kernels import threads_for

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from gpsample.study.analysis.emulator import Emulator


_LARGEST_SEED = 2**63 - 1
_SETTLED = ("space", "goal", "strategy", "constraints", "candidates", "seed", "device")


class SettledError(InputError, AttributeError):
    """A setting that the study's samples and file depend on was assigned to."""


class Study(Findings, RunHooks):
    """Decides where to run the simulator next. It takes and gives the user's own units.

    Args:
        space: The inputs: a dict of name → `(low, high)`, `Real`, `Integer`, `Levels`,
            `Choice`, `Fidelity` or `Random`; a list of those; or a `Space`.
        goal: What to find out, such as `Band(20, 30)` or "band:20:30".
        strategy: A `Strategy`, a name with options, a criterion `f(mean, std, best)` or a BoTorch
            acquisition. None is the goal's default.
        constraints: `Constraint`s on outputs or on cheap functions, or text such as "a + b = 1".
        initial: The first points: the size of a Latin hypercube, a design such as `Sobol(32)` or
            "grid:3", or the points themselves. None is a hypercube that suits the number of
            inputs, or no design at all if results are told before the first `ask`.
        seed: The same seed and results give the same proposals.
        device: "cpu", "cuda", or "auto" for a GPU once there are samples enough for it to pay.
            Points always come back on the CPU.
        path: An SQLite file, or a folder for study.sqlite, that keeps every point and result as it
            comes. If it holds a study of the same space, that goes on.
        surrogate: The model's settings; by default the strategy's own Kriging. A BoTorch model
            works too, and so does any object with scikit-learn's `fit` and `predict`.
        refit: Search for hyperparameters at every `refit`-th step. By default that is whenever the
            samples have grown by 4%.
        units: The units of inputs and outputs by name, for labels.
        failed: Codes, such as −1, that the simulator gives as an output when a run has failed. By
            default they are those of the stored study, if any. An empty list says there are none.
        candidates: The only points to propose: a frame, an array [m, d] or a table's file.
        previous: An earlier study of the same inputs, or its path, whose results this one starts
            with in place of an initial design. Bounds, goal and constraints may all differ.
        by_row: Judge the model by leaving out single samples, even if they are points of curves.
        derived: Numbers that follow from the outputs, by name: a formula such as "max(force)", or
            a torch function of one run's outputs. Goals and constraints may name them.
        joint: Outputs that move together, and are to share one reduced basis; or several such
            lists.
        related: Studies, their folders, tables or frames of a similar simulator, in a list or a
            dict by label. They inform the model and the first points, and are never part of the
            answer or the budget. By default they are those of the stored study, if any.
        baseline: Today's design. It is run first, and answers are compared with it.
        changed: What the earlier results are if the simulator or the units have changed since.
            "accept" keeps them as this study's, number for number, with a caveat. "related" sets
            them aside as a related study. By default such a change is refused.
        identity: That of the simulator, which `run` gives. Nothing is written until the run starts.

    Example:
        >>> study = gs.Study({"width": (1, 5), "height": (2, 8)}, gs.Minimize("cost"), initial=8)
        >>> for _ in range(3):
        ...     x = study.ask(4)  # [4, 2]
        ...     study.tell(x, {"cost": (x - 3).square().sum(-1)})
        >>> design = study.best.x  # [2]
    """

    @threads_for()
    def __init__(
        self,
        space: SpaceLike,
        goal: GoalLike,
        strategy: StrategyLike = None,
        constraints: ConstraintsLike = (),
        initial: Initial = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        path: str | Path | None = None,
        *,
        surrogate: Any = None,
        refit: int | None = None,
        units: Mapping[str, str] | None = None,
        failed: float | Iterable[float] | None = None,
        candidates: Values = None,
        previous: "Study | str | Path | None" = None,
        by_row: bool = False,
        derived: Mapping[str, Any] | None = None,
        joint: Iterable[Any] = (),
        related: Any = None,
        baseline: Values = None,
        changed: Changed = None,
        identity: Identity | None = None,
    ) -> None:
        self.goal = as_goal(goal)
        first_device = resolve_device(device, work=0)
        self._seed = options.whole(seed, "seed", 0, _LARGEST_SEED)
        self._initial = initial
        self._suspicions = Suspicions()
        self._lacking: list[str] = []  # the user's own objects that `load` was not given

        self.space = Space(space)
        store = Store(path, self.space)
        if previous is not None:
            store.inherit(_as_previous(previous))
            if store.records and isinstance(initial, int | str | Design):
                initial = None
        if store.stored:
            self.space = store.space
        self._constraints = as_constraints(constraints, self.space)
        units = Provenance.read(store.stored).units | dict(units or {})
        self._candidates = None
        if candidates is not None:
            self._candidates = read_candidates(candidates, self.space, units)

        settings = SearchSettings(
            space=self.space,
            goal=self.goal,
            strategy=strategy,
            constraints=self._constraints,
            seed=self._seed,
            surrogate=surrogate,
            refit=refit,
            candidates=self._candidates,
            derived=Derived.read(derived, joint),
        )
        ledger = open_ledger(
            store,
            settings,
            device=first_device,
            units=units,
            failed=failed,
            related=_as_previous(related),
            baseline=baseline,
            by_row=options.flag(by_row, "by_row"),
        )
        self._ledger = ledger
        self._strategy = ledger.sampler.strategy
        self._planner = Planner(ledger)
        if initial is not None:
            ledger.design = self._planner.draw(initial)

        has_same_settings = note_settings(ledger, settings, derived)
        if store.stored:
            ledger.resume(has_same_settings)
        ledger.awaits_gpu = device == "auto" and first_device.type == "cpu"
        has_changed = self._settle(units, identity, changed)
        ledger.place()
        if identity is None and (store.is_new or has_changed):
            ledger.commit(asked=True)
        self._ready = True

    @classmethod
    def load(cls, path: str | Path, **changes: Any) -> "Study":
        """Return the study stored at `path`, with `changes` to its arguments. It may be running.

        Your own functions and objects are not stored. Give them again in order to `ask`.
        """
        arguments, lacking = stored_arguments(path, changes)
        if lacking and changes.get("changed"):
            raise InputError(f"With changed=, give Study.load your own {lacking[0]} too.")
        study = cls(**arguments, path=path)
        study._lacking = lacking
        if lacking and study._ledger.store.gained:
            raise InputError(f"To add an input, give Study.load your own {lacking[0]} too.")
        if lacking:  # the stand-ins must not replace what the file says
            study._ledger.store.note_nothing()
        return study

    @threads_for()
    def ask(
        self,
        count: int = 1,
        *,
        fixed: Mapping[str, Any] | None = None,
        digits: Mapping[str, int] | None = None,
        budget: float | None = None,
        shared: str | Sequence[str] = (),
    ) -> Tensor:
        """Return the next `count` points, as a float64 CPU tensor [count, d], pending until told.

        A finite space may have fewer left, with a warning, or none, which is an `ExhaustedError`.
        A point whose run crashed for no evident reason comes once more, as that may be an accident.

        Args:
            fixed: Values by name, at which to hold some inputs for these points alone.
            digits: By name, the decimals to round inputs to, or on a log scale the significant
                digits. A point gets more only if it needs them to stay feasible and new.
            budget: The `cost` that the study must not pass with these and the other pending points.
                There are then fewer than `count`, or none, once the next would cost too much.
            shared: Inputs that have one value in all these points, which the study chooses.
        """
        count = options.whole(count, "count")
        if self._lacking:
            raise InputError(f"This study had your own {self._lacking[0]}; give it to Study.load.")
        budget_left = math.inf
        if budget is not None:
            budget_left = options.real(budget, "budget") - self._results.committed
        with self._ledger.atomic():
            names = [shared] if isinstance(shared, str) else list(shared)
            return self._planner.ask(count, fixed, digits or {}, budget_left, names)

    @threads_for()
    def tell(
        self,
        x: Values,
        y: Values = None,
        *,
        seconds: float = math.nan,
        error: str = "",
        noise: Values = None,
        gradients: Values = None,
        keep_unstored: bool = False,
    ) -> None:
        """Record results, in any order and for points that were never asked for too.

        Args:
            x: [m, d] as a tensor, array, list or frame, or a dict of inputs by name.
            y: [m] numbers, or outputs by name in a dict, a frame or a list of dicts. An output may
                be arrays [m, p], or a `Curve` for each point. NaN marks an output that is missing.
                A run with none has failed, and so has one that was asked for and lacks the goal's.
                `y` may be left out if every function is cheap.
            seconds: How long each run took.
            error: Why the failed ones failed.
            noise: The known std of the results: one number or [m] for the goal's output, or those
                by name. Where it is NaN or not given, the noise is fitted.
            gradients: [m, d] for the goal's output or a dict by input, or either of those for each
                output by name. NaN is a derivative that is not known.
            keep_unstored: Should the file not take the results, keep them in memory for the next
                write. By default a `StoreError` leaves the study as it was, to be told again.
        """
        ledger = self._ledger
        points = self._results.read(x)
        require_units(self.units, units_of(y), "y")
        with nullcontext() if keep_unstored else ledger.atomic():
            records = ledger.tell(points, y, noise, gradients, seconds, error)
        self._suspicions.of_codes(self, ledger.records.values(ledger.reader.needed))
        if any(record.gradients for record in records) and not ledger.wrong_gradients:
            ledger.distrust_gradients(self._suspicions.of_gradients(self))
        outside = int((~self.space.contains(ledger.records.as_meant(records))).sum())
        if outside:
            warn(
                f"{outside} of the points told lie outside the bounds; the model uses them, but "
                "none can be the answer."
            )

    @threads_for()
    def amend(self, rows: Sequence[int], y: Values) -> None:
        """Give the finished runs in these `rows` of `x` more outputs `y`, as for `tell`."""
        with self._ledger.atomic(whole=True):
            self._ledger.amend(list(rows), y)

    def add_pending(self, x: Values) -> None:
        """Note that `x` [m, d] is being run, so that proposals keep away from it."""
        with self._ledger.atomic():
            self._ledger.add_pending(self._results.read(x))

    def cancel(self, x: Values) -> None:
        """Forget the pending points `x` [m, d], which will not be run after all."""
        with self._ledger.atomic():
            self._ledger.cancel(self._results.read(x))

    reopen_failures = Delegate("_ledger").method(Ledger.reopen_failures)

    def close(self) -> None:
        """Let another process write the study's file. The study stays usable."""
        try:
            if self._ledger.store.behind:
                self._ledger.commit()
        finally:
            self._ledger.store.release()

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, failure: object, error: object, traceback: object) -> None:
        with suppress(StoreError) if failure else nullcontext():  # the first error says it all
            self.close()

    def __setattr__(self, name: str, value: Any) -> None:
        is_settled = name in _SETTLED and "_ready" in vars(self)
        if is_settled and value is not getattr(self, name, self):
            raise SettledError(
                f"A study's {name} cannot be changed; go on in gs.Study(..., previous=study), or "
                f"in gs.Study.load(path, {name}=...)."
            )
        super().__setattr__(name, value)

    def _bind(
        self,
        identity: dict[str, str],
        fingerprint: State | None = None,
        *,
        changed: Changed = None,
        rereads: bool = False,
    ) -> None:
        """Take on a simulator, which is stored with the next write.

        If its `identity` or `fingerprint` differs from that of the results, `changed` must say what
        those are. With `rereads`, the patterns of a program's outputs may differ.
        """
        self._settle({}, Identity(identity, fingerprint or {}, rereads), changed)

    def _settle(
        self, units: Mapping[str, str], identity: Identity | None, changed: Changed
    ) -> bool:
        """Take on the `units` and the simulator, and return whether that was a change."""
        has_changed = settle(self._ledger, units, identity, changed)
        if has_changed and changed == "related":
            self._suspicions = Suspicions()
            self._ledger.wrong_gradients = ""
            if self._initial is not None:
                self._ledger.design = self._planner.draw(self._initial)
        return has_changed

    @property
    def stop_reason(self) -> str:
        """Why the last `run` or `advance` ended."""
        return self._ledger.stop_reason

    @stop_reason.setter
    def stop_reason(self, reason: str) -> None:
        self._ledger.stop_reason = reason

    @property
    def units(self) -> dict[str, str]:
        """The units of inputs and outputs, by name."""
        return self._ledger.provenance.units

    @units.setter
    def units(self, units: dict[str, str]) -> None:
        self._settle(units, None, None)

    @property
    def caveats(self) -> list[str]:
        """In words, why some results may be of another simulator, or in other units."""
        return list(self._ledger.provenance.caveats)

    def emulator(self) -> "Emulator":
        """Return the models of all outputs as one `Emulator`, to predict tables with or to save."""
        from gpsample.study.analysis.other_outputs import emulator_of  # pandas is slow to import

        return emulator_of(self)

    @property
    def device(self) -> torch.device:
        """The device on which the study computes now."""
        return self._ledger.sampler.seeds.device

    def earlier_runs(self) -> "list[pd.DataFrame]":
        """Return for each `changed="related"` the runs that it set aside, as `to_frame` had them.

        Each frame has the curves too, and the units of that time as `attrs["units"]`.
        """
        return [runs.to_frame() for runs in self._ledger.background.earlier_runs]

    @threads_for()
    def summary(self) -> str:
        """Return what the study has found, in a few sentences."""
        return summaries.summary(self)

    @threads_for()
    def plot(self) -> "Figure":
        """Return a matplotlib figure of the results in order, and of where the samples lie."""
        from gpsample.study.analysis import pictures  # matplotlib is slow to import

        return pictures.overview(self)

    def __repr__(self) -> str:
        counts = f"{len(self)} samples, {len(self.pending)} pending"
        best = self.best if len(self.goal.senses) == 1 else None
        if best is not None:
            counts += f", best {self._answer.listed({self.output: best.y})}"
        return f"Study({self._answer.question()}; {self.space.dim} inputs, {counts})"

    def _repr_html_(self) -> str:
        return summaries.card(self)

    @property
    def _assessment(self) -> Assessment:
        return self._ledger.assessment


def _as_previous(given: Any) -> Any:
    """One or several earlier studies as they were `given`, but each `Study` as its records."""
    if isinstance(given, Mapping):
        return {label: _as_previous(study) for label, study in given.items()}
    if isinstance(given, list | tuple):
        return [_as_previous(study) for study in given]
    return given._ledger.as_previous() if isinstance(given, Study) else given
