"""What is to be exported, whether it is a study, an emulator or a lone model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gpsample.analysis.curve_checks import CurveDiagnosis
from gpsample.analysis.diagnosis import Diagnosis
from gpsample.analysis.emulator import Emulator
from gpsample.analysis.findings import Findings
from gpsample.core import CPU, InputError
from gpsample.models.curves.model import CurveModel
from gpsample.question import Space


@dataclass(frozen=True, eq=False)
class Original:
    """Models by output, with what a reader of the exported file should know of them.

    Attributes:
        samples: Where the runs [n, a] lie in the unit cube of `space`.
        origin: In words, where the models come from.
        logged: The outputs whose model is of their logarithm.
        derived: The outputs that follow from others, and so may be done without.
        in_cube: Whether the models are of the cube. If not, the space only spans their samples.
    """

    space: Space
    models: Mapping[str, Any]
    samples: Tensor
    diagnose: Callable[[str], Diagnosis]
    origin: list[str]
    units: Mapping[str, str] = field(default_factory=dict)
    logged: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    in_cube: bool = True

    @classmethod
    def of(cls, subject: Any) -> "Original":
        """Of a study, an `Emulator`, or the model of one output."""
        if isinstance(subject, Findings):
            return cls._of_study(subject)
        if not isinstance(subject, Emulator):
            return cls._of_model(subject)
        samples = _samples(next(iter(subject.models.values())))
        origin = [f"It was fitted to {len(samples)} designs."]
        own = subject.space, subject.models, samples, subject.diagnose
        return cls(*own, origin, subject.units, subject.logged)

    @classmethod
    def _of_study(cls, study: Findings) -> "Original":
        assessment = study.answer.assessment
        rules, hidden = assessment.results.rules, {*study.cheap, *study.goal.derived.functions}
        if study.all_cheap:
            raise InputError("Every function of this study is cheap, so it has no model to export.")
        models = {name: model for name, model in study.models.items() if name not in hidden}
        samples = assessment.modelled_scene.observed.x[0].to(CPU)[study.y.isfinite()]
        place = f" in {path}" if (path := getattr(study, "path", None)) else ""
        origin = [f"It is of the study{place}, to {study.answer.question()}, at {len(study)} runs."]
        origin += study.caveats
        told = (name for record in assessment.results.records.finished for name in record.outputs)
        if others := [name for name in dict.fromkeys(told) if name not in {*models, *hidden}]:
            origin.append(f"The study has no model of {', '.join(others)}.")
        derived = (*rules.derived.functions,)
        return cls(rules.space, models, samples, study.diagnose, origin, study.units, (), derived)

    @classmethod
    def _of_model(cls, model: Any) -> "Original":
        numbers = getattr(model, "components", model)
        if numbers is model and model.batch_shape:
            raise InputError("A file holds one model of a batch; take one, as in model[0].")
        samples, space = _samples(model), numbers.space
        if space is None:
            low, high = samples.aminmax(dim=0)
            space = Space(torch.stack([low, high + (high == low).all()], -1).tolist())
            samples = space.to_unit(samples)

        def diagnose(_: str) -> Diagnosis:
            if isinstance(model, CurveModel):
                return CurveDiagnosis.of_curves(model, len(space.free))
            return Diagnosis.of(model, model.results, len(space.free))

        own = space, {numbers.output: model}, samples, diagnose
        origin = [f"It was fitted to {len(samples)} designs."]
        return cls(*own, origin, numbers.units, in_cube=numbers.space is not None)


def _samples(model: Any) -> Tensor:
    """The designs [n, a] that a `model` has results of, as its innermost part takes them."""
    model = model.components[0] if isinstance(model, CurveModel) else model
    while not (hasattr(model, "samples") or hasattr(model, "entries")):
        if (model := getattr(model, "inner", None)) is None:
            raise InputError("This model cannot be exported, as it is not one of gpsample's own.")
        model = model[(0,) * len(model.batch_shape)] if model.batch_shape else model
    if not hasattr(model, "samples"):
        return model.x[model.y.isfinite()].detach().to(CPU)
    x, mask = model.samples.x.detach(), model.samples.mask
    return (x if mask is None else x[mask]).to(CPU)
