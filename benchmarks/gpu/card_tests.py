"""The tests that use a real card, in parallel. This is also the pytest plugin that picks them.

They are those with the fixture `gpu`, and those with the fixture `device` on CUDA.
"""

import os
from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

import pytest

from benchmarks.gpu import ABSENT, table
from benchmarks.gpu.session import Session
from gpsample_kernels.threads import allowed_cores

_QUICK_FILES = ["tests/test_gpu.py", "tests/kernels/test_linalg.py", "tests/kernels/test_lbfgsb.py"]


def run(session: Session) -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "STAND_IN": str(int(not session.has_card))}
    arguments = ["-p", __name__, "-p", "no:cacheprovider", "--tb=short", "--durations=10"]
    arguments += ["--continue-on-collection-errors"]
    for plugin in entry_points(group="pytest11"):
        if plugin.module.partition(".")[0] in ABSENT:  # which a run on the CPU blocks
            arguments += ["-p", f"no:{plugin.name}"]
    if find_spec("xdist"):
        arguments += [f"--numprocesses={min(allowed_cores(), 14)}", "--dist=worksteal"]
    if session.quick:
        arguments += ["-m", "not slow", *_QUICK_FILES]
    tally = Tally(session)
    status = pytest.main(arguments, [tally])
    passed = status == pytest.ExitCode.OK and tally.outcomes["passed"] > 0
    tally.report(table.PASSED if passed else table.FAILED)


@dataclass(eq=False)
class Tally:
    """Reports each failure as it comes, and starts no test after the stage's deadline."""

    session: Session
    outcomes: Counter[str] = field(default_factory=Counter)
    tests: pytest.Session | None = None

    def report(self, verdict: str) -> None:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.outcomes.items())
        total = self.tests.testscollected if self.tests else 0
        self.session.report("all", f"{counts}, of {total}", verdict)

    def pytest_sessionstart(self, session: pytest.Session) -> None:
        self.tests = session

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            self._report_failure(report)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            self._report_failure(report)
        if report.when == "call" or not report.passed:
            self.outcomes[report.outcome] += 1
            self.report(table.RUNNING)
        if self.session.seconds_left < 0:
            config = self.tests.config
            (config.pluginmanager.get_plugin("dsession") or self.tests).shouldstop = "out of time"

    def _report_failure(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        print(report.longreprtext)  # now, in case the stage is stopped before pytest's summary
        causes = [line[1:].strip() for line in report.longreprtext.splitlines() if line[:2] == "E "]
        self.session.report(report.nodeid, " ".join(causes[:2]), table.FAILED)


def pytest_collection_modifyitems(items: list[pytest.Function]) -> None:
    def on_card(item: pytest.Function) -> bool:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return "gpu" in item.fixturenames or parameters.get("device") == "cuda"

    items[:] = filter(on_card, items)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector: pytest.Collector) -> Generator[None, Any, Any]:
    """Skip a module that needs an absent package."""
    report = yield
    if report.failed and "ModuleNotFoundError" in report.longreprtext:
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, "a package is absent")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, Any, Any]:
    """Skip a test that needs an absent package."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if error.name in ABSENT:
            pytest.skip(f"{error.name} is absent")
        raise
