"""The tables and intervals of a comparison, where names are odd and runs never got there."""

import math

import numpy as np
import pandas as pd
import pytest

from gpsample.bench.comparison.cells import paper_table
from gpsample.bench.comparison.statistics import median_interval


def test_names_stay_text_in_latex():
    table = pd.DataFrame(
        [[1e-7, math.inf], [1.0, 2.0]], index=["[a]<b", "Mean rank"], columns=["q_ei", "{0}%"]
    )
    assert paper_table(table.rename_axis("Problem"), [1, 1], "latex").splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"Problem & q\_ei & \{0\}\% \\",
        r"\midrule",
        r"{[}a]$<$b & \textbf{\boldmath $1{\cdot}10^{-7}$} & -- \\",
        r"\midrule",
        r"Mean rank & \textbf{\boldmath $1$} & $2$ \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "interval"),
    [([3], (3, 3)), ([1, 2, math.inf], (1, math.inf)), ([math.inf] * 4, (math.inf, math.inf))],
)
def test_an_interval_of_one_seed_or_of_runs_that_never_got_there(values, interval):
    assert median_interval(np.array(values, float)) == interval
