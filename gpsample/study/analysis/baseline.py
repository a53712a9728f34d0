"""An answer beside today's design, in words."""

from gpsample.study.analysis.answer import Answer


def against_baseline(answer: Answer) -> list[str]:
    """What the baseline gave, and what the goal's answer makes of that."""
    study, results = answer.study, answer.assessment.results
    if results.baseline_x is None:
        return []
    if (row := results.baseline_row) is None:
        return ["The baseline has not been run yet."]
    if row in study.errors:
        return [f"The baseline's run failed: {study.errors[row]}"]
    outputs = results.sample(row).outputs
    own = {k: outputs[k] for k in study.outputs if isinstance(outputs.get(k), float)}
    broken = [
        k
        for k, (low, high) in study._results.bounds.items()
        if k in outputs and not low <= outputs[k] <= high
    ]
    words = f"The baseline has {answer.listed(own) or 'no such result'}"
    words += f", and breaks the limit on {', '.join(broken)}" * bool(broken)
    return [f"{words}.", *answer.beside_baseline(row)]
