"""The results, as rows that a stage appends to a file, and as one short table."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

PASSED, FAILED, RUNNING, MEASURED = "ok", "FAILED", "unfinished", ""
_MOST_FAILURES = 8  # shown for one stage; its log has them all


@dataclass(frozen=True)
class Row:
    """One result. A later row for the same stage and item replaces an earlier one."""

    stage: str
    item: str
    verdict: str
    result: str = ""

    @property
    def is_bad(self) -> bool:
        return self.verdict in (FAILED, RUNNING)


def append(path: Path, row: Row) -> None:
    """Add a row to the file."""
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(asdict(row)) + "\n")


def read(path: Path) -> list[Row]:
    """The latest row for each item, in the order in which the items began."""
    *whole_lines, _ = path.read_text("utf-8").split("\n")
    rows = [Row(**json.loads(line)) for line in whole_lines]
    return [*{(row.stage, row.item): row for row in rows}.values()]


def markdown(rows: list[Row]) -> str:
    """The table of `rows`. A check that passed with nothing to say is only counted."""
    lines = ["| Stage | Item | Verdict | Result |", "|---|---|---|---|"]
    for stage in dict.fromkeys(row.stage for row in rows):
        for row in _shortened([row for row in rows if row.stage == stage]):
            cells = [cell.replace("|", "/")[:200] for cell in asdict(row).values()]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _shortened(rows: list[Row]) -> list[Row]:
    stage = rows[0].stage
    silent = [row for row in rows if row.verdict == PASSED and not row.result]
    hidden = [row for row in rows if row.is_bad][_MOST_FAILURES:]
    shown = [row for row in rows if row not in silent and row not in hidden]
    if silent:
        shown.append(Row(stage, "other checks", PASSED, f"{len(silent)} passed"))
    if hidden:
        shown.append(Row(stage, f"{len(hidden)} more", FAILED, f"see {stage}.log"))
    return shown
