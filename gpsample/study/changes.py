"""Settling what a study's results are, once its simulator or its units have changed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from gpsample.core import InputError, unknown
from gpsample.study.earlier import EarlierRuns
from gpsample.study.ledger import Ledger
from gpsample.study.storage.provenance import Identity

Changed = Literal["accept", "related"] | None

_MOST_NAMED = 3  # changes in one message
_RELATED = 'changed="related" (--changed related) to start afresh with them as a guide'


class _Changes(NamedTuple):
    """How today's simulator and units differ from those of the results.

    Attributes:
        parts: In words, the parts of the simulator that differ.
        patterns: The outputs that a program would now read in another way.
        relabelled: The inputs and outputs that have another unit.
        words: All of that as a phrase; empty if nothing that matters has changed.
    """

    parts: list[str]
    patterns: list[str]
    relabelled: list[str]
    words: str


def settle(
    ledger: Ledger, units: Mapping[str, str], identity: Identity | None, changed: Changed
) -> bool:
    """Take on these `units` and this simulator, and treat the results so far as `changed` says.

    Nothing is written, and a refusal changes nothing. Returns whether there was a change to settle.
    """
    if changed not in (None, "accept", "related"):
        raise unknown("value of changed", changed, ["accept", "related"])
    provenance = ledger.provenance
    count = len(ledger.records.with_results)
    changes = _find_changes(ledger, units, identity) if count else _Changes([], [], [], "")
    unread = changes.patterns

    if changes.words and changed == "related":
        _set_aside(ledger, changes.relabelled)
        unread = []
    elif changes.words:
        stale = f"{count} results are from before a change to {changes.words}"
        _require_acceptance(ledger, changes, changed, stale)
        provenance.note(f"The first {stale}, and were accepted as they are.")
    elif count and identity is not None and provenance.inherited and provenance.simulator is None:
        provenance.note(
            f"The first {count} results are of an earlier study, whose simulator is not known."
        )

    ledger.set_units(provenance.units | {name: unit for name, unit in units.items() if unit})
    if identity is not None:
        provenance.adopt(identity, unread if identity.rereads else ())
    return bool(changes.words)


def _find_changes(ledger: Ledger, units: Mapping[str, str], identity: Identity | None) -> _Changes:
    provenance = ledger.provenance
    parts: list[str] = []
    patterns: list[str] = []
    if identity is not None:
        parts = provenance.changed_parts(identity)
        patterns = provenance.changed_patterns(identity, ledger.told_outputs)
        if not identity.rereads:
            parts += [f"the pattern of {name}" for name in patterns]
    relabelled = provenance.changed_units(units)
    unit_parts = [
        f"the unit of {name} (from {provenance.units[name]} to {units[name]})"
        for name in relabelled
    ]
    return _Changes(parts, patterns, relabelled, words=_listed(unit_parts + parts))


def _require_acceptance(ledger: Ledger, changes: _Changes, changed: Changed, stale: str) -> None:
    """Refuse to keep the results, which `stale` describes, unless the user has vouched for them."""
    has_new_bounds = not ledger.store.moved_inputs.isdisjoint(changes.relabelled)
    if changes.relabelled and (changes.parts or has_new_bounds):
        # Along with another change, a new unit is more than a corrected label.
        also = "" if changes.parts else " and to its bounds"
        raise InputError(
            f"The study's {stale}{also}, so their numbers no longer hold; give {_RELATED}."
        )
    if changed is not None:
        return
    condition = "they still hold"
    if changes.relabelled:
        condition = "only the label was wrong, as no number is converted"
    remedies = [f'changed="accept" (--changed accept) if {condition}', _RELATED]
    if changes.patterns and len(changes.parts) == len(changes.patterns):
        remedies.insert(0, "reparse=True (--reparse) to read their files again")
    raise InputError(f"The study's {stale}; give {', or '.join(remedies)}.")


def _set_aside(ledger: Ledger, relabelled: Sequence[str]) -> None:
    """Start afresh, with the runs so far as a related study. It is stored with the next commit.

    `relabelled` names the inputs and outputs that have a new unit from now on.
    """
    store = ledger.store
    records = ledger.records
    earlier = ledger.background.earlier_runs
    latest = EarlierRuns.of(ledger.as_previous(), ledger.reader.plain, number=len(earlier) + 1)
    earlier = [*earlier, latest]
    for name in store.moved_inputs.intersection(relabelled):
        earlier = [runs.rescaled(name, store.earlier_space, records.space) for runs in earlier]

    # The new sampler may be refused, so it is made before anything else changes.
    background = ledger.background._replace(earlier_runs=earlier)
    new_sampler = partial(ledger.new_sampler, sources=background.sources)
    ledger.sampler = new_sampler(records.points([]), ledger.sampler.seeds.device)
    ledger.new_sampler = new_sampler
    ledger.background = background
    ledger.read_with(replace(ledger.reader, rules=ledger.sampler.rules, settled=False, forms={}))

    ledger.provenance.caveats = []
    if latest.source is None:
        count = len(records.finished)
        ledger.provenance.note(f"{count} runs from before a change are kept, but guide nothing.")
    store.note_dropped(records.all)
    store.note_state(earlier_runs=earlier, named=())
    store.note(cube=ledger.sampler.rules.space)
    records.all = []
    ledger.design = None
    ledger.fill_until = 0
    ledger.default_design = False
    ledger.stop_reason = ""


def _listed(parts: list[str]) -> str:
    named = ", ".join(parts[:_MOST_NAMED])
    others = len(parts) - _MOST_NAMED
    return f"{named} and {others} more" if others > 0 else named
