"""Reading all the runs of a comparison's folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpsample.bench.comparison.archive import Archive, Series
from gpsample.bench.comparison.earlier import recovered, unlabelled_keys
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.core import InputError, warn
from gpsample.core.scrubbing import scrubbed


def load_runs(path: Path, superseded: bool) -> tuple[dict[str, Any], dict[Pair, list[Trace]]]:
    """The record of a comparison, and each pair's current runs, or else the `superseded` ones."""
    archive = Archive(path)
    if not archive.record:
        raise InputError(f"{path} holds no comparison: it has no settings.json.")
    chosen = _superseded(archive) if superseded else _current(archive)
    seeds = archive.seeds_by_key()
    traces = {}
    for series in chosen:
        if runs := archive.read(series.key, seeds.get(series.key, [])):
            traces[series.pair] = [run._replace(error=scrubbed(run.error)) for run in runs]
    if not traces:
        lack = "no superseded runs" if superseded else "not finished a run yet"
        raise InputError(f"The comparison in {path} has {lack}.")
    record = {name: archive.record.get(name, {}) for name in ("settings", "signs", "environment")}
    record["seeds"] = [*dict.fromkeys(run.seed for runs in traces.values() for run in runs)]
    record["pairs"] = [[*pair] for pair in traces]
    record["measures"] = {series.problem: series.measure for series in chosen}
    return record, traces


def _current(archive: Archive) -> list[Series]:
    """The series that nothing has superseded, in the order in which they were first asked for."""
    places = {(*pair,): place for place, pair in enumerate(archive.record["pairs"])}
    archive.series += recovered(archive)
    if keys := unlabelled_keys(archive):
        seeds = archive.seeds_by_key()
        count = sum(len(seeds[key]) for key in keys)
        warn(
            f"{archive.path} also holds {count} runs that an earlier release stored without "
            "labels. Give their problem and strategy to compare with this folder, and it takes "
            "them up without running them again."
        )
    current = (series for series in archive.series if not series.superseded)
    return sorted(current, key=lambda series: places.get(series.pair, len(places)))


def _superseded(archive: Archive) -> list[Series]:
    """Each is labelled as a problem of its own, so that no two versions are ranked together."""
    aside = (series for series in archive.series if series.superseded)
    return [replace(series, problem=f"{series.problem} ({series.key})") for series in aside]
