"""Which of a folder's runs a comparison takes up, and where it stores its new ones.

A call adds runs to a series only if it began that series, or has repeated some of its results. So
the runs of a series are all of one version, even if several jobs made them at once. A run is
"sound" if no error cut it short.
"""

import sys
from dataclasses import dataclass, field, replace

from gpsample.bench.comparison.archive import Archive, Series, new_key
from gpsample.bench.comparison.changes import Changes
from gpsample.bench.comparison.earlier import unlabelled_keys
from gpsample.bench.comparison.trace import Arrays, Pair, Trace


@dataclass(eq=False)
class Reuse:
    """One call's use of a folder."""

    archive: Archive
    changes: Changes
    _keys: dict[Pair, str] = field(default_factory=dict)  # of the series that this call adds to
    _answered: set[Pair] = field(default_factory=set)  # whose checks are known to be stored

    def stored(self, seeds: list[int], quiet: bool) -> dict[Pair, list[Trace]]:
        """Return each pair's sound runs of these `seeds` that are as they would be today.

        Unless it is to be `quiet`, it says how many there are.
        """
        self._label_earlier_runs()
        traces: dict[Pair, list[Trace]] = {pair: [] for pair in self.changes.lineup.strategies}
        for pair in traces:
            if self._join(pair):
                runs = self.changes.sound_runs(self._keys[pair])
                traces[pair] = [run for run in runs if run.seed in seeds]
                self._write_answers(pair, runs[0])
        count = sum(len(runs) for runs in traces.values())
        if count and not quiet:
            total = len(traces) * len(seeds)
            print(f"Reused {count} of {total} runs from {self.archive.path}.", file=sys.stderr)
        return traces

    def store(self, pair: Pair, trace: Trace) -> None:
        """Keep a finished run."""
        if pair not in self._keys:
            self._join(pair, trace)
        self.archive.write(self._keys[pair], trace)
        self._write_answers(pair, trace)

    def _join(self, pair: Pair, first: Trace | None = None) -> bool:
        """Make the pair's unchanged series the current one, or else begin one with a `first` run.

        Return whether the pair now has a series. The checks take time, so they are made outside
        the lock, and then again for any series that another job has begun meanwhile.
        """
        while True:
            seen = self._concerning(pair)
            match = self._match(pair, seen, failed_too=first is not None)
            if match is None and first is None:
                return False
            reasons = {series.key: self._why_stale(pair, series) for series in seen}
            opening_run = first if match is None else None
            current = self.changes.series_of(pair, new_key() if match is None else match.key)
            if match is not None:
                current.environment = match.environment
            answers = {}
            if opening_run is not None and not opening_run.error:
                answers = self.changes.answers(pair, opening_run)

            with self.archive.editing():
                all_checked = all(series.key in reasons for series in self._concerning(pair))
                if all_checked:
                    if opening_run is not None:
                        self._begin(current, opening_run, answers)
                    self._make_current(current, reasons)
                    self._keys[pair] = current.key
                    return True

    def _begin(self, series: Series, first: Trace, answers: Arrays) -> None:
        """Store what other jobs need to check a new `series`, before they can see it."""
        self.archive.write(series.key, first)
        if answers:
            self.archive.write_checks(series.key, answers)
        self.changes.begun(series)

    def _concerning(self, pair: Pair) -> list[Series]:
        """Return the pair's series, and the current ones of other strategies on its problem."""
        on_problem = (series for series in self.archive.series if series.problem == pair[0])
        return [series for series in on_problem if series.pair == pair or not series.superseded]

    def _match(self, pair: Pair, seen: list[Series], failed_too: bool) -> Series | None:
        """Return the pair's unchanged series: the current one, or the latest that was set aside.

        With `failed_too`, a current one whose runs have all failed serves as the last resort.
        """
        versions = [series for series in reversed(seen) if series.pair == pair]
        versions.sort(key=lambda series: series.superseded)
        sound = [series for series in versions if self.changes.sound_runs(series.key)]
        failed = [series for series in versions if not (series.superseded or series in sound)]
        candidates = sound + failed if failed_too else sound
        return next((series for series in candidates if not self.changes.of_pair(series)), None)

    def _why_stale(self, pair: Pair, series: Series) -> str:
        """Return why a current `series` is to be set aside; "" if it is not."""
        if series.superseded:
            return ""
        if series.pair == pair:
            return self.changes.of_pair(series)
        return self.changes.of_problem(series)

    def _make_current(self, current: Series, reasons: dict[str, str]) -> None:
        """List `current` as its pair's series, and set aside the pair's others and the stale ones.

        Args:
            reasons: By key, why each series is stale, or "".
        """
        for series in self._concerning(current.pair):
            same_pair = series.pair == current.pair
            if same_pair and series.key == current.key:
                self.archive.series.remove(series)
            elif series.superseded:
                continue
            elif same_pair or reasons[series.key]:
                _set_aside(series, reasons[series.key] or "an earlier version is back")
            else:
                series.measure = current.measure
        self.archive.series.append(current)

    def _write_answers(self, pair: Pair, run: Trace) -> None:
        """Store what the user's code answers about a sound `run`, if the series has no answers."""
        if run.error or pair in self._answered:
            return
        self._answered.add(pair)
        key = self._keys[pair]
        if self.archive.read_checks(key):
            return
        answers = self.changes.answers(pair, run)
        if answers:
            self.archive.write_checks(key, answers)

    def _label_earlier_runs(self) -> None:
        """List those unlabelled runs of earlier releases that this call's pairs made."""
        keys = unlabelled_keys(self.archive)
        labelled = {series.pair for series in self.archive.series}
        for pair in self.changes.lineup.strategies:
            if pair in labelled:
                continue
            key = next((key for key in keys if self.changes.made_unlabelled(pair, key)), None)
            if key is None:
                continue
            keys.remove(key)
            recognised = replace(self.changes.series_of(pair, key), environment={})
            with self.archive.editing():
                if not any(series.pair == pair for series in self.archive.series):
                    self.archive.series.append(recognised)


def _set_aside(series: Series, reason: str) -> None:
    series.superseded = True
    print(
        f"The stored runs of {series.strategy} on {series.problem} are set aside, "
        f"since {reason}. Comparison.load(path, superseded=True) reads them.",
        file=sys.stderr,
    )
