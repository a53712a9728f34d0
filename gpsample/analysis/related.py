"""How far a study trusts each related one, in figures and in words."""

from typing import TYPE_CHECKING, Any

from gpsample.analysis.assessment import Assessment
from gpsample.core import GpsampleError
from gpsample.models.related.sources import FEWEST_RUNS

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["source", "output", "used", "explained", "scale", "shift", "evidence"]


def trust_table(assessment: Assessment) -> "pd.DataFrame":
    """A row for each output of each related study: whether it is `used`, and what it `explained`.

    That is a share of the variation. `scale` is the factor on its values, `shift` the largest move
    of an input as a share of its range, and `evidence` ln of the Bayes factor for any relation.
    """
    import pandas as pd  # slow to import

    if not (sources := getattr(assessment.surrogate, "sources", ())):
        raise GpsampleError("The study has no related ones; give it related=.")
    surrogate: Any = assessment.surrogate
    if (
        found := assessment.kept("trust", lambda: surrogate.trust(assessment.scene().observed))
    ) is None:
        return pd.DataFrame(columns=_COLUMNS)
    (models, trust), shift = found, found[1].shift.abs().amax(-1)
    figures = (
        own.tolist() for own in (trust.used, trust.explained, trust.scale, shift, trust.evidence)
    )
    rows = [
        (sources[i].label, k, *own) for (i, k), *own in zip(models.pairs, *figures, strict=True)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def trust_notes(assessment: Assessment) -> list[str]:
    """A sentence for each related study."""
    notes, names = list[str](), " or ".join(assessment.results.rules.outputs.names)
    for source in getattr(assessment.surrogate, "sources", ()):
        rows = (own for own in trust_table(assessment).itertuples() if own.source == source.label)
        said = "; and ".join(_verdict(assessment, row) for row in rows)
        said = said or f"has no usable results of {names}, so it is not used"
        notes.append(f"Related: {source.label} {said}.")
    return notes


def _verdict(assessment: Assessment, row: Any) -> str:
    if not row.used:
        few = assessment.results.numbers(row.output).isfinite().sum() < FEWEST_RUNS
        return f"is {'not yet judged' if few else 'not trusted'} for {row.output}"
    moved = f", with inputs shifted by up to {row.shift:.0%}" * (row.shift > 0.01)
    return (
        f"is trusted for {row.output}, of which it explains {min(row.explained, 0.99):.0%} at "
        f"{row.scale:.3g} times its values{moved}"
    )
