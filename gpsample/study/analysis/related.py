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


def trust_table(assessment: Assessment) -> "pd.DataFrame":
    """A row for each output of each related study: whether it is `used`, and what it `explained`.

    That is a share of the variation. `scale` is the factor on its values, `shift` the largest move
    of an input as a share of its range, and `evidence` ln of the Bayes factor for any relation.
    """
    import pandas as pd  # slow to import

    informed = assessment.informed
    if informed is None:
        raise GpsampleError("The study has no related ones; give it related=.")
    sources = informed.sources
    found = assessment.kept("trust", partial(_trust, assessment, informed))
    if found is None:
        return pd.DataFrame(columns=_COLUMNS)
    (models, trust), shift = found, found[1].shift.abs().amax(-1)
    figures = (
        own.tolist() for own in (trust.used, trust.explained, trust.scale, shift, trust.evidence)
    )
    rows = [
        (sources[i].label, k, *own) for (i, k), *own in zip(models.pairs, *figures, strict=True)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _trust(assessment: Assessment, informed: Informed) -> Any:
    """Of the numbers that the surrogate learns, which leave out curves and what is derived."""
    results = assessment.results
    data: Dataset = assessment.scene().observed
    if data.sources:
        data = Reduction.of(data, results.derived, results.rules.space).components
    return informed.trust(data)


def trust_notes(assessment: Assessment) -> list[str]:
    """A sentence for each related study."""
    notes, names = list[str](), " or ".join(assessment.results.rules.outputs.names)
    for source in assessment.informed.sources if assessment.informed else ():
        rows = (own for own in trust_table(assessment).itertuples() if own.source == source.label)
        said = "; and ".join(_verdict(row) for row in rows)
        said = said or f"gives the model of {names} nothing that it can use"
        notes.append(f"Related: {source.label} {said}.")
    return notes


def _verdict(row: Any) -> str:
    if not row.used:
        return f"is {'not trusted' if row.evidence else 'not yet judged'} for {row.output}"
    moved = f", with inputs shifted by up to {row.shift:.0%}" * (row.shift > 0.01)
    return (
        f"is trusted for {row.output}, of which it explains {min(row.explained, 0.99):.0%} at "
        f"{row.scale:.3g} times its values{moved}"
    )
