"""`gpsample doctor`: what this installation runs on, and whether it works."""

import csv
import sys

import typer

from gpsample.cli.common import DeviceOption


def doctor(device: DeviceOption = "auto") -> None:
    """Print the device and versions, and run the self-checks. The status is 1 if any fails."""
    from gpsample.bench.comparison.archive import environment
    from gpsample.cli.checks import self_checks
    from gpsample.core.devices import resolve_device

    chosen = resolve_device(device)
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["item", "result"])
    table.writerows(environment(chosen).items())
    verdicts = dict(self_checks(chosen))
    table.writerows(verdicts.items())
    has_failed = any(verdict.startswith("failed") for verdict in verdicts.values())
    raise typer.Exit(1 if has_failed else 0)
