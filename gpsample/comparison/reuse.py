"""Which of a folder's runs a comparison may take as its own."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

from gpsample.comparison.archive import Archive, key_of
from gpsample.comparison.lockstep import Trace
from gpsample.comparison.plan import Plan
from gpsample.core import warn
from gpsample.core.fingerprint import UNKNOWN, State, state_of

Pair = tuple[str, str]  # the labels of a problem and a strategy


@dataclass
class Reuse:
    """The stored runs of each pair's problem and strategy, as long as nothing in those has changed.

    Attributes:
        makers: Each pair's problem, its strategy, and the settings that its entry changes.
        keys: What each pair's runs are stored under.
    """

    archive: Archive | None
    plan: Plan
    makers: dict[Pair, tuple[Any, Any, dict[str, Any]]]
    keys: dict[Pair, str] = field(init=False)

    def __post_init__(self) -> None:
        # An older folder lacks these settings, so they count only if they are used.
        more = [*["with gradients"] * self.plan.gradients, *self.plan.metrics]
        self._plain = {
            pair: key_of(problem, strategy, *more, *own.items())
            for pair, (problem, strategy, own) in self.makers.items()
        }
        self.keys = dict(self._plain)
        for pair, key in self._plain.items() if self.archive else ():
            self.keys[pair] = self._archive.key_for(key, self._state(pair))

    def stored(self, seeds: list[int], quiet: bool) -> dict[Pair, list[Trace]]:
        """The runs that can be reused. It says how many, and warns of what it could not check."""
        found: dict[Pair, list[Trace]] = {pair: [] for pair in self.keys}
        for pair, key in self.keys.items() if self.archive else ():
            runs = (self._archive.read(key, seed) for seed in seeds)
            found[pair] += (run for run in runs if run is not None and not run.error)
        if not (count := sum(map(len, found.values()))):
            return found
        if not quiet:
            whole = len(found) * len(seeds)
            print(f"Reused {count} of {whole} runs from {self._archive.path}.", file=sys.stderr)
        if doubts := [self._doubt(pair) for pair in found if found[pair] and self._doubt(pair)]:
            warn(
                f"{count} stored runs are reused, but it cannot be told whether {doubts[0]} has "
                "changed since; if it has, use another folder."
            )
        return found

    def settle(self, record: dict[str, Any]) -> None:
        """After the runs, stop going by whatever they have changed themselves."""
        if self.archive:
            for pair, key in self._plain.items():
                self.archive.settle(key, self.keys[pair], self._state(pair))
            self.archive.begin(record)

    @property
    def _archive(self) -> Archive:
        assert self.archive is not None
        return self.archive

    def _state(self, pair: Pair) -> State:
        """The code and the values that the pair's runs depend on."""
        problem, strategy, own = self.makers[pair]
        plan = replace(self.plan, compile=False, **own)
        parts = {"problem": problem.functions, "strategy": strategy, "plan": plan}
        return {k: v for name, part in parts.items() for k, v in state_of(part, name).items()}

    def _doubt(self, pair: Pair) -> str:
        state = self._state(pair)
        if unknown := [name for name, digest in state.items() if digest == UNKNOWN]:
            return unknown[0]
        own = any(name.startswith("the code of") for name in state)
        return f"what {pair[1]} reads" * (own and self.keys[pair] in self._archive.unchecked)
