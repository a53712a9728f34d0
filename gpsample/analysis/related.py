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
    notes, results = list[str](), assessment.results
    for source in getattr(assessment.surrogate, "sources", ()):
        table, parts = trust_table(assessment), []
        for _, name, used, explained, scale, shift, _ in table[
            table.source == source.label
        ].to_numpy():
            moved = f", with inputs shifted by up to {shift:.0%}" * (shift > 0.01)
            trusted = f"is trusted for {name}, of which it explains {min(explained, 0.99):.0%} at {scale:.3g} times its values{moved}"
            few = results.numbers(name).isfinite().sum() < FEWEST_RUNS
            parts.append(
                trusted if used else f"is {'not yet judged' if few else 'not trusted'} for {name}"
            )
        said = (
            "; and ".join(parts)
            or f"has no usable results of {' or '.join(results.observed.names)}, so it is not used"
        )
        notes.append(f"Related: {source.label} {said}.")
    return notes
