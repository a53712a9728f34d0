"""Run the papers' experiments with this engine, and rewrite the tables of docs/papers.md."""

from benchmarks.common import ROOT, arguments, markdown, rewrite, shared
from benchmarks.papers import couckuyt, crombecq, kulkarni, sasena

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
        table = markdown(TABLES[name](folder, options.quick, **shared(options, 10)))
        print(f"{name}\n\n{table}\n", flush=True)
        if not options.quick:
            rewrite("papers.md", name, table)


if __name__ == "__main__":
    main()
