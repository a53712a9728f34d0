"""An answer beside today's design, in words."""

from gpsample.study.analysis.answer import Answer


def against_baseline(answer: Answer) -> list[str]:
    """Return what the baseline gave, and how the goal's answer compares with that."""
    study = answer.study
    results = answer.assessment.results
    if results.baseline_x is None:
        return []
    row = results.baseline_row
    if row is None:
        return ["The baseline has not been run yet."]
    if row in study.errors:
        return [f"The baseline's run failed: {study.errors[row]}"]

    outputs = results.sample(row).outputs
    numbers = {
        name: outputs[name] for name in study.outputs if isinstance(outputs.get(name), float)
    }
    words = f"The baseline has {answer.listed(numbers) or 'no such result'}"
    broken = [
        name
        for name, (low, high) in results.bounds.items()
        if name in outputs and not low <= outputs[name] <= high
    ]
    if broken:
        words += f", and breaks the limit on {', '.join(broken)}"
    return [f"{words}.", *answer.beside_baseline(row)]
