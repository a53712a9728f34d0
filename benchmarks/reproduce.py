"""Run the papers' experiments with this engine, and rewrite the tables of docs/papers.md."""

import re
from pathlib import Path

from tabulate import tabulate

from common import arguments, shared
from papers import couckuyt, crombecq, kulkarni, sasena

ROOT = Path(__file__).parents[1]
TABLES = {
    "sasena-criteria": sasena.criteria,
    "sasena-constraints": sasena.constraints,
    "sasena-filters": sasena.filters,
    "kulkarni": kulkarni.table,
    "crombecq": crombecq.table,
    "couckuyt": couckuyt.table,
}


def main() -> None:
    options = arguments(__doc__, TABLES)
    for name in options.only:
        folder = ROOT / "runs" / ("reproduce-quick" if options.quick else "reproduce") / name
        rows = [*TABLES[name](folder, options.quick, **shared(options, 10))]
        table = tabulate(rows, "firstrow", "github", disable_numparse=True)
        table = re.sub("-{4,}", "---", re.sub(" +", " ", table))
        print(f"{name}\n\n{table}\n", flush=True)
        if not options.quick:
            page = ROOT / "docs" / "papers.md"
            before, marker, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
            page.write_text(before + marker + table + rest[rest.index("\n<!-- end -->") :], "utf-8")


if __name__ == "__main__":
    main()
