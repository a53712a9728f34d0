"""`gpsample doctor`: what this installation runs on, and whether it works."""

import csv
import sys

import typer

from gpsample.cli.common import DeviceOption


def doctor(device: DeviceOption = "auto") -> None:
    """Print the device and versions, and run the self-checks. The status is 1 if any fails."""
    from gpsample.bench.comparison.archive import environment
    from gpsample.core.devices import resolve_device
    from gpsample.study.running.checks import self_checks

    table, where = csv.writer(sys.stdout, lineterminator="\n"), resolve_device(device)
    table.writerows([("item", "result"), *environment(where).items()])
    verdicts = dict(self_checks(where))
    table.writerows(verdicts.items())
    raise typer.Exit(int(any(verdict.startswith("failed") for verdict in verdicts.values())))
