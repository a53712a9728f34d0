"""Settling what a study's results are, once its simulator or its units have changed."""

from collections.abc import Mapping
from typing import Literal

from gpsample.core import InputError, unknown
from gpsample.study.ledger import Ledger
from gpsample.study.storage.provenance import Identity

Changed = Literal["accept", "related"] | None

_MOST_NAMED = 3
_RELATED = 'changed="related" (--changed related) to start afresh with them as a guide'


def settle(
    ledger: Ledger, units: Mapping[str, str], identity: Identity | None, changed: Changed
) -> bool:
    """Take on these `units` and this simulator, and treat the results so far as `changed` says.

    Nothing is written, and a refusal changes nothing. Returns whether there was a change to settle.
    """
    if changed not in (None, "accept", "related"):
        raise unknown("value of changed", changed, ["accept", "related"])
    made = ledger.provenance
    results = [record for record in ledger.records.finished if record.status != "failed"]
    parts: list[str] = []
    unread: list[str] = []
    if identity is not None and results:
        parts = made.changed_parts(identity)
        unread = made.changed_patterns(identity, ledger.told_outputs)
        if not identity.rereads:
            parts += [f"the pattern of {name}" for name in unread]
    relabelled = made.changed_units(units) if results else []
    unit_parts = [f"the unit of {k} (from {made.units[k]} to {units[k]})" for k in relabelled]
    what = _listed([*unit_parts, *parts])
    stale = f"{len(results)} results are from before a change to {what}"

    if what and changed == "related":
        ledger.set_aside(relabelled)
        unread = []
    elif relabelled and (parts or ledger.store.moved_inputs & {*relabelled}):
        # Along with another change, a new unit is more than a corrected label.
        also = "" if parts else " and to its bounds"
        raise InputError(
            f"The study's {stale}{also}, so their numbers no longer hold; give {_RELATED}."
        )
    elif what and changed is None:
        ways = [f'changed="accept" (--changed accept) if {_when_to_accept(relabelled)}', _RELATED]
        if unread and len(parts) == len(unread):
            ways.insert(0, "reparse=True (--reparse) to read their files again")
        raise InputError(f"The study's {stale}; give {', or '.join(ways)}.")
    elif what:
        made.note(f"The first {stale}, and were accepted as they are.")
    elif results and identity is not None and made.inherited and made.simulator is None:
        count = len(results)
        made.note(
            f"The first {count} results are of an earlier study, whose simulator is not known."
        )

    ledger.set_units(made.units | {name: unit for name, unit in units.items() if unit})
    if identity is not None:
        made.adopt(identity, unread if identity.rereads else ())
    return bool(what)


def _when_to_accept(relabelled: list[str]) -> str:
    if relabelled:
        return "only the label was wrong, as no number is converted"
    return "they still hold"


def _listed(parts: list[str]) -> str:
    more = len(parts) - _MOST_NAMED
    return ", ".join(parts[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
