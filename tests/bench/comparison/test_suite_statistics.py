"""Statistics over a suite, its table and figure, and the export."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpsample as gs
from gpsample.bench.comparison import statistics
from gpsample.bench.comparison.suite import Losses, SuiteStatistics

ENTRIES = {"ei": "ei", "50% of a_b & c": "random", "[sobol]": "sobol"}


@pytest.fixture(scope="module")
def result():
    problems = ["branin", "levy:dim=2", "branin:noise=5"]
    return gs.compare(problems, ENTRIES, seeds=3, budget=14, initial=8, batch=3)


def test_targets_and_ranks_match_a_loop(result):
    suite, targets = result.suite(), [10 ** (2 - k / 5) for k in range(51)]
    for evaluation in 1, 9, 14:
        rows = result.runs[result.runs.evaluation == evaluation]
        ranks = rows.groupby(["problem", "seed"]).regret.rank()
        for name, own in rows.groupby("strategy"):
            share = np.mean([regret <= target for regret in own.regret for target in targets])
            assert suite.targets_reached().loc[evaluation, name] == pytest.approx(share)
            assert suite.ranks_over_time().loc[evaluation, name] == pytest.approx(
                ranks[own.index].mean()
            )
    assert suite.targets_reached([1e9]).eq(1).all(axis=None)


def test_the_recommended_design_is_the_studys_and_is_judged_without_noise(result):
    runs, branin = (
        result.runs.query("problem == 'branin:noise=5' and seed == 0"),
        gs.problems.get("branin"),
    )
    study = gs.Study(branin.space, "min", "ei", seed=0)
    study.tell(result.samples("branin:noise=5", "ei")[0], runs[runs.strategy == "ei"].y.to_numpy())
    expected = branin(study.recommend().x[None]).item() - branin.optimum
    found = result.finals.query(
        "problem == 'branin:noise=5' and strategy == 'ei'"
    ).recommended_regret
    assert found.iloc[0] == pytest.approx(expected, rel=0.05)
    with pytest.raises(gs.InputError, match="metric of branin"):
        result.suite("recommended_regret")


def test_higher_is_better_where_the_metric_says_so():
    result = gs.compare("branin", ["ei", "sobol"], "max", seeds=3, budget=12, initial=8, batch=2)
    assert result.suite().critical_difference().ranks.index[0] == "ei"
    assert result.suite().targets_reached([250]).diff().min().min() == 0
    assert result.suite().table().splitlines()[2].split("|")[2].strip().startswith("**")


@given(st.integers(0, 10**6), st.integers(3, 7))
def test_friedmans_test_matches_scipys_with_ties(seed, count):
    values = np.random.default_rng(seed).integers(4, size=(9, count))
    found = statistics.friedman_p(stats.rankdata(values, axis=1))
    assert found == pytest.approx(stats.friedmanchisquare(*values.T).pvalue)


def test_the_critical_difference_is_demsars():
    """His section 3.2.2: four classifiers on fourteen sets of data."""
    assert statistics.nemenyi(14, 4, 0.05) == pytest.approx(1.25, abs=0.005)
    assert statistics.nemenyi(14, 4, 0.10) == pytest.approx(1.12, abs=0.005)
    ordered = Losses("regret", 1, np.arange(4.0).reshape(4, 1, 1))
    found = SuiteStatistics([*"abcd"], dict.fromkeys(range(14), ordered)).critical_difference()
    assert found.groups == [["a", "b"], ["b", "c"], ["c", "d"]] and found.p < 1e-6


def test_an_interrupted_comparison_counts_what_all_have_finished(result):
    traces = {pair: runs[: 2 if pair[1] == "ei" else 3] for pair, runs in result._traces.items()}
    del traces["branin", "[sobol]"]
    losses = gs.Comparison(result.record, traces).suite().losses
    assert {k: v.values.shape for k, v in losses.items()} == dict.fromkeys(
        ["levy:dim=2", "branin:noise=5"], (3, 2, 14)
    )


def test_the_figure_has_no_type_3_font_and_the_page_shows_the_suite(result, tmp_path):
    result.suite().plot().savefig(tmp_path / "suite.pdf")
    assert b"/Type3" not in (pdf := (tmp_path / "suite.pdf").read_bytes()) and b"/FontFile2" in pdf
    assert "Over 3 problems, ei has the best mean rank" in gs.report.html(result)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles(result, tmp_path):
    table = result.suite().table("latex")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{table}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0
    assert table.count("textbf") >= 4


def test_the_export_is_what_iohs_own_logger_writes(tmp_path):
    ioh = pytest.importorskip("ioh")
    problems = [f"bbob:functions=8:dim={dim}" for dim in (2, 3)]
    result = gs.compare(problems, "random", seeds=2, budget=20)
    result.to_ioh(tmp_path / "ours")
    logger = ioh.logger.Analyzer(root=str(tmp_path), folder_name="theirs", algorithm_name="random")
    for runs in result._traces.values():
        for run in runs:
            problem = ioh.get_problem(8, run.seed + 1, run.x.shape[1])
            problem.attach_logger(logger)
            problem(run.x.tolist())
            problem.reset()
    logger.close()
    folders = tmp_path / "ours" / "1-random", tmp_path / "theirs"
    ours, theirs = (json.loads((f / "IOHprofiler_f8_Rosenbrock.json").read_text()) for f in folders)
    assert [*ours] == [*theirs] and len(ours["scenarios"]) == 2
    for a, b in zip(ours["scenarios"], theirs["scenarios"], strict=True):
        assert (a["path"], a["dimension"]) == (b["path"], b["dimension"])
        for one, other in zip(a["runs"], b["runs"], strict=True):
            assert (one["instance"], one["evals"]) == (other["instance"], other["evals"])
            assert one["best"]["y"] == pytest.approx(other["best"]["y"])
        lines = [(folder / a["path"]).read_text().split() for folder in folders]
        assert lines[0][::2] == lines[1][::2]
        assert float(lines[0][3]) == pytest.approx(float(lines[1][3]))
    with pytest.raises(gs.InputError, match="not an empty folder"):
        result.to_ioh(tmp_path / "ours")


@pytest.mark.slow
def test_the_command_takes_a_suite_and_a_sweep(cli, tmp_path):
    line = "compare --problem high-dimensional:dim=6 --strategy lcb:b=1|2 --seeds 2 --budget 9"
    assert cli(f"{line} --initial 8 --out runs --ioh export")[0] == 0
    assert "rotated (6D)" in (tmp_path / "runs" / "suite.tex").read_text()
    assert len([*(tmp_path / "export").glob("*/*.json")]) == 6
