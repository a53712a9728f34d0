"""Models of the outputs that a simulator gave, but that no goal or constraint is about."""

import torch

from gpsample.analysis.emulator import Emulator
from gpsample.analysis.results import Results
from gpsample.core import CPU, InputError
from gpsample.models.kriging.settings import Kriging
from gpsample.question import sentinels

_FEWEST_RUNS = 3


def told_outputs(results: Results) -> list[str]:
    """The names of all the outputs that some run has given without failing."""
    runs = (record for record in results.records.finished if record.status != "failed")
    return [*dict.fromkeys(name for record in runs for name in record.outputs)]


def fit_output(results: Results, name: str) -> Emulator:
    """The flexible model of one output, with any noise and gradients that were told of it.

    Raises:
        InputError: With the reason, if it cannot be fitted.
    """
    records = results.records
    finished = records.finished
    values = records.values([name])[name]
    usable = values.isfinite() & ~results.crashed & ~results.observed.failed[0].to(CPU)
    usable &= usable.new_tensor([record.status != "failed" for record in finished])
    runs = [finished[row] for row in torch.where(usable)[0].tolist()]
    if len(runs) < _FEWEST_RUNS:
        raise InputError(f"a model needs {_FEWEST_RUNS} runs, and it has {len(runs)}")
    code = None if results.codes else sentinels.suspected_code(values[usable])
    if code is not None:
        raise InputError(f"its value {code:g} may mark failed runs; give the study failed= to say")
    has_noise = any(name in run.noise for run in runs)
    has_gradients = any(name in run.gradients for run in runs)
    return Emulator.fit(
        results.rules.space,
        records.as_meant(runs),
        {name: [run.told[name] for run in runs]},
        kriging=Kriging("flexible", warp="auto"),
        units=results.units,
        device=results.rules.device,
        failed=results.codes,
        noise=records.noise([name])[name][usable] if has_noise else None,
        gradients=records.gradients([name])[name][usable] if has_gradients else None,
    )
