"""How far a study trusts each related one, in figures and in words."""

from functools import partial
from typing import TYPE_CHECKING, Any

from gpsample.core import GpsampleError
from gpsample.engine.data.dataset import Dataset
from gpsample.outputs.reduction import Reduction
from gpsample.study.analysis.assessment import Assessment
from gpsample.transfer.informed import Informed

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["source", "output", "used", "explained", "scale", "shift", "evidence"]
_NOTABLE_SHIFT = 0.01  # of an input's range
_MOST_EXPLAINED = 0.99  # so that rounding never claims 100%


def trust_table(assessment: Assessment) -> "pd.DataFrame":
    """Return a row for each output of each related study, with the columns of `Study.trust`."""
    import pandas as pd  # slow to import

    informed = assessment.informed
    if informed is None:
        raise GpsampleError("The study has no related ones; give it related=.")
    judged = assessment.kept("trust", partial(_judge_sources, assessment, informed))
    if judged is None:
        return pd.DataFrame(columns=_COLUMNS)
    models, trust = judged
    figures = zip(
        trust.used.tolist(),
        trust.explained.tolist(),
        trust.scale.tolist(),
        trust.shift.abs().amax(-1).tolist(),
        trust.evidence.tolist(),
        strict=True,
    )
    rows = [
        (informed.sources[source].label, output, *of_pair)
        for (source, output), of_pair in zip(models.pairs, figures, strict=True)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def trust_notes(assessment: Assessment) -> list[str]:
    """Return a sentence for each related study, on how far it is trusted."""
    if assessment.informed is None:
        return []
    outputs = " or ".join(assessment.results.rules.outputs.names)
    notes = []
    for source in assessment.informed.sources:
        rows = trust_table(assessment).itertuples()
        verdicts = [_verdict(row) for row in rows if row.source == source.label]
        if not verdicts:
            verdicts = [f"gives the model of {outputs} nothing that it can use"]
        notes.append(f"Related: {source.label} {'; and '.join(verdicts)}.")
    return notes


def _judge_sources(assessment: Assessment, informed: Informed) -> Any:
    """The related studies' models and the trust in each; None if there is nothing to judge.

    Only the numbers that the surrogate learns count, so not curves or what is derived from them.
    """
    results = assessment.results
    data: Dataset = assessment.scene().observed
    if data.sources:
        data = Reduction.of(data, results.derived, results.rules.space).components
    return informed.trust(data)


def _verdict(row: Any) -> str:
    """A `row` of the table as a predicate, such as "is not trusted for mass"."""
    if not row.used:
        return f"is {'not trusted' if row.evidence else 'not yet judged'} for {row.output}"
    explained = min(row.explained, _MOST_EXPLAINED)
    words = (
        f"is trusted for {row.output}, of which it explains {explained:.0%} at "
        f"{row.scale:.3g} times its values"
    )
    if row.shift > _NOTABLE_SHIFT:
        words += f", with inputs shifted by up to {row.shift:.0%}"
    return words
