"""Exporting a study, an emulator or a lone model: each becomes an `Original` for io/export."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import singledispatch
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.engine.models.units import InUnits
from gpsample.io.export.original import Original, Validation
from gpsample.io.export.writing import ExportFile
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.extrapolation import designs_of
from gpsample.space.space import Space
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.emulated_outputs import emulated
from gpsample.study.analysis.emulator import Emulator
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.other_outputs import not_outputs, other_emulators
from gpsample_kernels import threads_for


@threads_for()
def export(
    subject: Any,
    path: str | os.PathLike[str],
    *,
    std: bool,
    outputs: str | Sequence[str] | None,
    binary: bool,
    overwrite: bool,
) -> Path:
    """Write a study, an emulator or a model as `Exportable.export` says, and return the path."""
    # A bad path is refused first, since the subject may have models still to fit.
    file = ExportFile(Path(path), std=std, binary=binary, overwrite=overwrite)
    names = [outputs] if isinstance(outputs, str) else outputs
    file.write(_original_of(subject, names), names)
    return file.path


def original_of_study(study: Findings) -> Original:
    """Return the outputs that a `study` has models of. Its derived numbers are `optional`."""
    if study._results.all_cheap:
        raise InputError("Every function of this study is cheap, so it has no model to export.")
    assessment = study._assessment
    quantities = assessment.results.quantities
    hidden = not_outputs(study)
    models = {name: model for name, model in study.models.items() if name not in hidden}
    path = getattr(study, "_path", None)
    title = f"the study {path.resolve().parent.name}" if path else "a study"
    origin = f"It is of {title}, to {study._answer.question()}, at {len(study)} runs."
    runs = assessment.modelled_scene.observed.x[0].to(CPU)
    return Original(
        space=assessment.results.rules.space,
        models=models,
        samples=runs[study.y.isfinite()],
        validate=lambda name: _validation(study.diagnose(name)),
        origin=[origin, *study.caveats],
        units=study.units,
        optional=tuple(name for name in models if quantities[name].is_derived),
        crashes=assessment.crash_model,
    )


@singledispatch
def _original_of(subject: Any, names: Collection[str] | None) -> Original:
    """Return what there is to export of a `subject`, which is by default the model of a number.

    A study fits the outputs that it has no model of yet: all, or those among the `names`.
    """
    if subject.batch_shape:
        raise InputError("A file holds one model of a batch; take one, as in model[0].")
    return _of_lone_model(subject, named_by=subject)


@_original_of.register
def _of_curve_model(model: CurveModel, names: Collection[str] | None) -> Original:
    return _of_lone_model(model, named_by=model.components)


@_original_of.register
def _of_emulator(emulator: Emulator, names: Collection[str] | None) -> Original:
    samples = designs_of(next(iter(emulator.models.values())))
    return Original(
        space=emulator.space,
        models=emulator.models,
        samples=samples,
        validate=lambda name: _validation(emulator.diagnose(name)),
        origin=[f"It was fitted to {len(samples)} designs."],
        units=emulator.units,
        logged=emulator.logged,
        crashes=emulator._crashes,
    )


@_original_of.register
def _of_whole_study(study: Findings, names: Collection[str] | None) -> Original:
    """A study with the outputs that no goal is about too. None of the goal's is `optional`."""
    original = original_of_study(study)
    emulators, unmodelled = other_emulators(study, names)
    extras = [*original.optional, *emulators, *unmodelled]
    if study.output in study._results.cheap:
        unmodelled[study.output] = "it is a Python function of the inputs, and has no model"
    fitted = {name: emulator.models[name] for name, emulator in emulators.items()}
    return replace(
        original,
        models={**original.models, **fitted},
        validate=lambda name: _validation(emulators.get(name, study).diagnose(name)),
        optional=tuple(name for name in extras if name not in study.outputs),
        unmodelled=unmodelled,
    )


def _of_lone_model(model: Any, named_by: InUnits) -> Original:
    """Return one `model`, whose inputs, output and units are those of `named_by`."""
    samples = designs_of(model)
    space: Any = named_by.space
    if space is None:
        space = _space_around(samples)
        samples = space.to_unit(samples)
    return Original(
        space=space,
        models={named_by.output: model},
        samples=samples,
        validate=lambda name: _validation(emulated(name, model, space).diagnosis),
        origin=[f"It was fitted to {len(samples)} designs."],
        units=named_by.units,
        in_cube=named_by.space is not None,
    )


def _space_around(samples: Tensor) -> Space:
    """Return the box that `samples` [n, d] span; or a unit box, if they are all one point."""
    low, high = samples.aminmax(dim=0)
    if (high == low).all():
        high = high + 1
    return Space(torch.stack([low, high], -1).tolist())


def _validation(diagnosis: Diagnosis) -> Validation:
    return Validation(summary=str(diagnosis), doubts=diagnosis.doubts())
