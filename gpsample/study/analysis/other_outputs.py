"""Models of the outputs that a simulator gave, but that no goal or constraint is about."""

from collections.abc import Collection
from functools import partial

import torch

from gpsample.core import CPU, InputError, warn
from gpsample.engine.data import sentinels
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.gp.model import KrigingModel
from gpsample.outputs.derived import derived_by
from gpsample.study.analysis.emulated_outputs import emulated
from gpsample.study.analysis.emulator import Emulator
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.results import Results

_FEWEST_RUNS = 3


def emulator_of(study: Findings) -> Emulator:
    """Return the models of all a study's outputs, with a warning of any that cannot be fitted."""
    assessment = study._assessment
    rules = assessment.results.rules
    hidden = {*study._results.cheap, *assessment.results.derived.functions}
    models = {name: model for name, model in study.models.items() if name not in hidden}
    outputs = [emulated(name, model, rules.space) for name, model in models.items()]
    if not all(isinstance(output.kriging, KrigingModel) for output in outputs):
        raise InputError(
            "Only a study whose surrogate is Kriging has an emulator, and not while it trusts "
            "a related one."
        )
    others, unmodelled = other_emulators(study)
    models |= {name: emulator.models[name] for name, emulator in others.items()}
    if not models:
        raise InputError("Every function of this study is cheap, so it has no model.")
    for name, reason in unmodelled.items():
        warn(f"{name} is not predicted: {reason}.")
    return Emulator(
        space=rules.space,
        models=models,
        units=dict(study.units),
        by_row=assessment.by_row,
        _crashes=assessment.crash_model,
    )


def other_emulators(
    study: Findings, names: Collection[str] | None = None
) -> tuple[dict[str, Emulator], dict[str, str]]:
    """Fit the outputs that a `study` has no model of: all, or those among the `names`.

    Returns:
        By name, the model of each that was fitted; and why each of the rest was not.
    """
    assessment = study._assessment
    known = {*study.models, *not_outputs(study)}
    emulators: dict[str, Emulator] = {}
    unmodelled: dict[str, str] = {}
    for name in _told_outputs(assessment.results):
        if name in known:
            continue
        if names is not None and name not in names:
            unmodelled[name] = "it was not asked for"
            continue
        fit = partial(_fit_output, assessment.results, name)
        try:
            emulators[name] = assessment.kept(f"model of {name}", fit)
        except InputError as reason:
            unmodelled[name] = str(reason).removesuffix(".")
    return emulators, unmodelled


def not_outputs(study: Findings) -> set[str]:
    """Return the names of cheap functions, and of the numbers that the goal itself works out."""
    return {*study._results.cheap, *derived_by(study.goal).functions}


def _told_outputs(results: Results) -> list[str]:
    """The names of all the outputs that some run has given without failing."""
    runs = (record for record in results.records.finished if record.status != "failed")
    return list(dict.fromkeys(name for record in runs for name in record.outputs))


def _fit_output(results: Results, name: str) -> Emulator:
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
