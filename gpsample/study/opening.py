"""Opening a study: from its arguments and its file to the `Ledger` that keeps it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import Values
from gpsample.engine.data import sentinels
from gpsample.engine.goal import Goal
from gpsample.outputs.derived import Derived
from gpsample.outputs.results import ResultReader
from gpsample.space.constraints import Constraint
from gpsample.space.space import Space
from gpsample.study.background import Background
from gpsample.study.ledger import Ledger
from gpsample.study.related import require_outputs
from gpsample.study.sampler import StudySampler
from gpsample.study.storage.provenance import Provenance
from gpsample.study.storage.records import Records
from gpsample.study.storage.store import Store
from gpsample.study.strategies import StrategyLike
from gpsample.transfer.sources import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchSettings:
    """The arguments of a `Study` that decide which points it proposes."""

    space: Space
    goal: Goal
    strategy: StrategyLike
    constraints: tuple[Constraint, ...]
    seed: int
    surrogate: Any
    refit: int | None
    candidates: Tensor | None
    derived: Derived

    def sampler(self, x: Tensor, device: torch.device, sources: Sequence[Source]) -> StudySampler:
        """Return the sampler of one seed on `device`, for the samples `x` [n, d]."""
        return StudySampler.of(
            space=self.space,
            goal=self.goal,
            strategy=self.strategy,
            constraints=self.constraints,
            seeds=torch.tensor([self.seed], device=device),
            surrogate=self.surrogate,
            refit=self.refit,
            candidates=self.candidates,
            samples=x,
            derived=self.derived,
            sources=sources,
        )


def open_ledger(
    store: Store,
    settings: SearchSettings,
    *,
    device: torch.device,
    units: Mapping[str, str],
    failed: float | Iterable[float] | None,
    related: Any,
    baseline: Values,
    by_row: bool,
) -> Ledger:
    """Return the ledger of the records in the `store`. The keywords are those of a `Study`."""
    stored = store.stored
    if failed is None:
        failed = stored.get("failed") or None
    codes = sentinels.read_codes(failed)
    records = Records(settings.space, store.records, stored.get("last_id", 0))
    records.retried = set(stored.get("retried", ()))
    background = Background.read(
        related, baseline, stored, space=settings.space, units=units, path=store.path
    )
    new_sampler = partial(settings.sampler, sources=background.sources)
    sampler = new_sampler(records.as_meant(records.all), device)
    reader = ResultReader(
        sampler.rules, settings.goal.learns_outputs, codes, derived=sampler.derived
    )
    if sampler.rules.named:
        require_outputs(background.related, sampler.rules.outputs.names)
    return Ledger(
        store=store,
        records=records,
        new_sampler=new_sampler,
        sampler=sampler,
        reader=reader,
        provenance=Provenance.read(stored),
        background=background,
        by_row=by_row,
        stop_reason=stored.get("stop_reason", ""),
    )


def note_settings(
    ledger: Ledger, settings: SearchSettings, derived: Mapping[str, Any] | None
) -> bool:
    """Have the next commit store the `settings`, and return whether the file has the same ones.

    The search goes on from its stored state only if it has. `derived` is as the user gave it.
    """
    store = ledger.store
    stored = store.stored
    limits = [[name, low, high] for name, (low, high) in ledger.assessment.results.bounds.items()]
    store.note(space=settings.space, limits=limits)
    store.note_state(failed=ledger.reader.codes, by_row=ledger.by_row)
    same = store.note(
        goal=settings.goal,
        strategy=settings.strategy,
        constraints=settings.constraints,
        seed=settings.seed,
        surrogate=settings.surrogate,
        refit=settings.refit,
    )
    if settings.derived or stored.get("derived") or stored.get("joint"):
        same &= store.note(derived=derived, joint=settings.derived.joint)
    same &= store.note_candidates(settings.candidates) and not store.gained

    background = ledger.background.stored(settings.space)
    same &= background["related"] == stored.get("related", [])
    store.note_state(**{key: value for key, value in background.items() if value or key in stored})

    cube = ledger.sampler.rules.space
    is_unstored_default = "cube" not in stored and cube is settings.space
    same &= store.note(cube=cube) or is_unstored_default
    return same
