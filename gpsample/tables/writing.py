"""Writing a table so that the file is never seen half written."""

from pathlib import Path

import pandas as pd


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Replace `path` with `table` in one step."""
    draft = path.with_name(f".{path.name}.new")
    table.to_csv(draft, index=False, lineterminator="\n")
    draft.replace(path)
