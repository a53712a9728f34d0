"""The check for a machine with a GPU: `python -m benchmarks.gpu`.

Each stage is a module with a function `run(session)`. The modules that start the stages and print
the table import only the standard library, so that nothing a stage does can stop them.
"""

ABSENT = (
    "loky",
    "moocore",
    "pydantic",
    "openpyxl",
    "platformdirs",
    "beebo",
    "bocode",
    "cma",
    "cmaes",
    "distributed",
    "egobox",
    "gpboost",
    "ioh",
    "openturns",
    "optuna",
    "smt",
    "uqtestfuns",
    "xopt",
)
"""Packages that such a machine may lack. A run on the CPU blocks them."""
