"""What is to be exported, whether it is a study, an emulator or a lone model."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.engine.gp.crashes import CrashModel
from gpsample.space.space import Space
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.emulator import Emulator, diagnosis_of
from gpsample.study.analysis.extrapolation import designs_of
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.other_outputs import not_outputs, other_emulators


@dataclass(frozen=True, eq=False)
class Original:
    """Models by output, with what a reader of the exported file should know of them.

    Attributes:
        samples: Where the runs [n, a] lie in the unit cube of `space`.
        origin: In words, where the models come from.
        logged: The outputs whose model is of their logarithm.
        optional: The outputs that are left out, and not refused, if they cannot be exported.
        unmodelled: By name, why some outputs have no model.
        in_cube: Whether the models are of the cube. If not, the space only spans their samples.
        crashes: The model of where runs crash, in the cube; None if none did.
    """

    space: Space
    models: Mapping[str, Any]
    samples: Tensor
    diagnose: Callable[[str], Diagnosis]
    origin: list[str]
    units: Mapping[str, str] = field(default_factory=dict)
    logged: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    unmodelled: Mapping[str, str] = field(default_factory=dict)
    in_cube: bool = True
    crashes: CrashModel | None = None

    @classmethod
    def of(cls, subject: Any, names: Collection[str] | None = None) -> "Original":
        """Of a study, an `Emulator`, or the model of one output.

        A study's outputs that have no model yet are fitted: all, or those among the `names`.
        """
        if isinstance(subject, Findings):
            return _with_other_outputs(cls.of_study(subject), subject, names)
        if not isinstance(subject, Emulator):
            return cls._of_model(subject)
        samples = designs_of(next(iter(subject.models.values())))
        return cls(
            space=subject.space,
            models=subject.models,
            samples=samples,
            diagnose=subject.diagnose,
            origin=[f"It was fitted to {len(samples)} designs."],
            units=subject.units,
            logged=subject.logged,
            crashes=subject.crashes,
        )

    @classmethod
    def of_study(cls, study: Findings) -> "Original":
        """Of the outputs that a study has models of. The derived numbers are `optional`."""
        if study._results.all_cheap:
            raise InputError("Every function of this study is cheap, so it has no model to export.")
        assessment = study._answer.assessment
        rules = assessment.results.rules
        hidden = not_outputs(study)
        models = {name: model for name, model in study.models.items() if name not in hidden}
        path = getattr(study, "_path", None)
        title = f"the study {path.resolve().parent.name}" if path else "a study"
        origin = f"It is of {title}, to {study._answer.question()}, at {len(study)} runs."
        return cls(
            space=rules.space,
            models=models,
            samples=assessment.modelled_scene.observed.x[0].to(CPU)[study.y.isfinite()],
            diagnose=study.diagnose,
            origin=[origin, *study.caveats],
            units=study.units,
            optional=tuple(assessment.results.derived.functions),
            crashes=assessment.crash_model,
        )

    @classmethod
    def _of_model(cls, model: Any) -> "Original":
        numbers = getattr(model, "components", model)
        if numbers is model and model.batch_shape:
            raise InputError("A file holds one model of a batch; take one, as in model[0].")
        samples, space = designs_of(model), numbers.space
        if space is None:
            low, high = samples.aminmax(dim=0)
            space = Space(torch.stack([low, high + (high == low).all()], -1).tolist())
            samples = space.to_unit(samples)
        return cls(
            space=space,
            models={numbers.output: model},
            samples=samples,
            diagnose=lambda _: diagnosis_of(model, space),
            origin=[f"It was fitted to {len(samples)} designs."],
            units=numbers.units,
            in_cube=numbers.space is not None,
        )


def _with_other_outputs(
    original: Original, study: Findings, names: Collection[str] | None
) -> Original:
    """`original` with the rest of the `study`'s outputs. None of its goal's is `optional`."""
    emulators, unmodelled = other_emulators(study, names)
    others = [*emulators, *unmodelled]
    if study.output in study._results.cheap:
        unmodelled[study.output] = "it is a Python function of the inputs, and has no model"
    fitted = {name: emulator.models[name] for name, emulator in emulators.items()}
    return replace(
        original,
        models={**original.models, **fitted},
        diagnose=lambda name: emulators.get(name, study).diagnose(name),
        optional=tuple(name for name in (*original.optional, *others) if name not in study.outputs),
        unmodelled=unmodelled,
    )
