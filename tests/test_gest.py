"""The generator of the gest-api standard."""

import numpy as np
import pytest

import gpsample as gs

pytestmark = pytest.mark.slow

vocs = pytest.importorskip("gest_api.vocs")
GpsampleGenerator = pytest.importorskip("gpsample.gest").GpsampleGenerator


def test_xopt_drives_the_generator():
    xopt = pytest.importorskip("xopt")

    def evaluate(point):
        return {"f": point["k"] - (point["x"] - 0.2) ** 2, "c": point["x"]}

    problem = xopt.VOCS(
        variables={"x": [0, 1]},
        objectives={"f": "MAXIMIZE"},
        constraints={"c": ["GREATER_THAN", 0.4]},
        constants={"k": 2},
    )
    loop = xopt.Xopt(
        generator=GpsampleGenerator(problem, initial=4), evaluator=xopt.Evaluator(function=evaluate)
    )
    for _ in range(9):
        loop.step()
    assert loop.data.f[loop.data.c >= 0.4].max() == pytest.approx(1.96, abs=1e-3)
    assert len(loop.generator.study) == 9


@pytest.mark.parametrize(
    "dtype", [int, "int", np.int64, "int32", "u1", "float32", (int, (2,)), (float, (2, 2)), "3f8"]
)
def test_a_variable_has_its_dtype(dtype):
    variables = {"x": vocs.ContinuousVariable(domain=[0.5, 40], dtype=dtype), "z": [0, 1]}
    limits = {"g": vocs.LessThanConstraint(value=30, dtype=(float, (2,)))}
    problem = vocs.VOCS(variables=variables, objectives={"f": "MINIMIZE"}, constraints=limits)
    generator, wanted = GpsampleGenerator(problem, initial=6), np.dtype(dtype)
    for count in 6, 2:
        points = generator.suggest(count)
        for x in (np.asarray(point["x"]) for point in points):
            assert (x.dtype, x.shape) == (wanted.base, wanted.shape) and (x >= 0.5).all()
        generator.ingest([p | {"f": np.sum(p["x"]), "g": [np.min(p["x"]), 0]} for p in points])
    study = generator.study
    assert len(study) == 8 and not len(study.pending)
    assert study.y.tolist() == pytest.approx(study.x[:, :-1].sum(-1).tolist())
    assert study.values("g[0]").tolist() == pytest.approx(study.x[:, :-1].amin(-1).tolist())


@pytest.mark.parametrize("dtype", ["text", str, complex])
def test_a_range_of_what_is_no_real_number_is_refused(dtype):
    variables = {"x": vocs.ContinuousVariable(domain=[0, 1], dtype=dtype)}
    with pytest.raises(gs.InputError, match="dtype"):
        GpsampleGenerator(vocs.VOCS(variables=variables, objectives={"f": "MINIMIZE"}))
