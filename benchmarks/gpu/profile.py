"""A profile of the job that was slowest in the stage `times`. The log has the whole of it."""

import cProfile
import json
import pstats
import re
from collections import Counter
from dataclasses import replace

from torch import profiler

from benchmarks.common import timed
from benchmarks.gpu import jobs
from benchmarks.gpu.session import Session
from benchmarks.gpu.times import SECONDS_FILE

_MOST_SEEDS = 128  # about one batch in many inputs; more would only repeat it


def run(session: Session) -> None:
    job = _slowest(session)
    if isinstance(job, jobs.Steps):
        job = replace(job, seeds=min(job.seeds, _MOST_SEEDS))
    jobs.warm_up(session.device)

    with cProfile.Profile() as host:
        _, seconds = timed(job.ours, session.device)
    stats = pstats.Stats(host).sort_stats("cumulative")
    stats.print_stats(r"gpsample(_kernels)?/", 60)
    own_times = Counter[str]()
    for (_, _, name), (_, _, own_seconds, *_) in stats.stats.items():
        own_times[re.sub(r"<built-in method .*\.|<method '|' of .*|>", "", name)] += own_seconds
    session.report(job.name, f"{seconds:.3g} s; the host's: {_largest(own_times)}")

    if session.has_card:
        with profiler.profile(activities=[profiler.ProfilerActivity.CUDA]) as card:
            job.ours(session.device)
        averages = card.key_averages()
        print(averages.table(sort_by="self_device_time_total", row_limit=40))
        kernels = {event.key: event.self_device_time_total / 1e6 for event in averages}
        session.report("its kernels", f"{sum(kernels.values()):.3g} s; {_largest(kernels)}")


def _slowest(session: Session) -> jobs.Job:
    """By the times in the folder; with none, the most seeds in the most inputs."""
    file = session.rows.with_name(SECONDS_FILE)
    seconds = json.loads(file.read_text()) if file.exists() else {}
    return max(
        jobs.all_jobs(session.quick),
        key=lambda job: (seconds.get(job.name, 0), isinstance(job, jobs.Steps), job.work),
    )


def _largest(seconds: dict[str, float]) -> str:
    total = sum(seconds.values()) or 1
    names = sorted(seconds, key=seconds.get, reverse=True)[:3]
    return ", ".join(f"{name[:45]} {seconds[name] / total:.0%}" for name in names)
