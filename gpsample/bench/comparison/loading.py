"""Reading all the runs of a comparison's folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpsample import registry
from gpsample.bench.comparison.archive import Archive, Series
from gpsample.bench.comparison.earlier import recovered, unlabelled_keys
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.core import InputError, warn
from gpsample.core.scrubbing import scrubbed


def load_runs(path: Path, superseded: bool) -> tuple[dict[str, Any], dict[Pair, list[Trace]]]:
    """Return a comparison's record, and each pair's current runs or its `superseded` ones."""
    archive = Archive(path)
    if not archive.record:
        raise InputError(f"{path} holds no comparison: it has no settings.json.")
    chosen = _superseded(archive) if superseded else _current(archive)
    seeds = archive.seeds_by_key()
    traces = {}
    for series in chosen:
        runs = archive.read(series.key, seeds.get(series.key, []))
        if runs:
            traces[series.pair] = [run._replace(error=scrubbed(run.error)) for run in runs]
    if not traces:
        lack = "no superseded runs" if superseded else "not finished a run yet"
        raise InputError(f"The comparison in {path} has {lack}.")
    record = {
        "settings": archive.record.get("settings", {}),
        "signs": _signs(archive.record),
        "environment": archive.record.get("environment", {}),
        "seeds": list(dict.fromkeys(run.seed for runs in traces.values() for run in runs)),
        "pairs": [list(pair) for pair in traces],
        "measures": {series.problem: series.measure for series in chosen},
    }
    return record, traces


def _signs(record: dict[str, Any]) -> dict[str, int]:
    """Return each metric's sign, with what the folders of earlier releases left unsaid."""
    signs = dict(record.get("signs", {}))
    if not signs:  # up to 0.2.0, when all metrics were built in
        for kind in registry.METRICS.values():
            signs |= kind.signs
    if "Maximize" in record.get("settings", {}).get("goal", ""):  # 0.3.0 stored 1 for any goal
        signs["best"] = -1
    return signs


def _current(archive: Archive) -> list[Series]:
    """Return the series that nothing has superseded, in the order in which they were asked for."""
    places = {tuple(pair): place for place, pair in enumerate(archive.record["pairs"])}
    archive.series += recovered(archive)
    keys = unlabelled_keys(archive)
    if keys:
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
    """Return the series set aside, each as a problem of its own, to keep the versions apart."""
    aside = (series for series in archive.series if series.superseded)
    return [replace(series, problem=f"{series.problem} ({series.key})") for series in aside]
