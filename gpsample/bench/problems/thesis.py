"""The test problems of Sasena (2002). A constraint holds where its function is at most 0."""

import math

from gpsample.bench.problems import functions
from gpsample.bench.problems.functions import squared_distance
from gpsample.bench.problems.problem import Problem

PROBLEMS = [
    Problem(
        "sasena1",
        functions.sasena1,
        space=[(0, 10)],
        optimum=7.918235,
        optimizers=((7.8648,),),
    ),
    Problem(
        "mystery",
        functions.mystery,
        space=[(0, 5)] * 2,
        optimum=-1.456526,
        optimizers=((2.504425, 2.577838),),
    ),
    Problem(
        "camelback",
        functions.camelback,
        space=[(-2, 2), (-1, 1)],
        optimum=-1.031628,
        optimizers=((0.089842, -0.712656), (-0.089842, 0.712656)),
    ),
    Problem(
        "constrained-mystery",
        functions.mystery,
        space=[(0, 5)] * 2,
        optimum=-1.174274,
        optimizers=((2.744951, 2.352252),),
        limits={"g": functions.diagonal_wave},
        description="The mystery function, with a constraint that is tight at the optimum.",
    ),
    Problem(
        "reverse-mystery",
        functions.diagonal_wave,
        space=[(0, 5)] * 2,
        optimum=-0.5503452,
        optimizers=((3.0716058, 2.0961291),),
        limits={"g": functions.mystery},
        description="The constrained mystery problem with its objective and constraint swapped.",
    ),
    Problem(
        "three-hump",
        functions.three_hump,
        space=[(-3, 3), (-1.5, 1.5)],
        optimum=0.298638,
        optimizers=((1.747552, 0.873776),),
        limits={"g": lambda x: squared_distance(x, 3, 1) - 3},
        description="The three-hump camelback, with a constraint that is active but not tight.",
    ),
    Problem(
        "constrained-goldstein-price",
        functions.log_goldstein_price,
        space=[(-2, 2)] * 2,
        optimum=5.6693598,
        optimizers=((0.5955294, -0.4044706),),
        limits={
            "g1": lambda x: -3 * x[..., 0] - 27 * x[..., 1] ** 3,
            "g2": lambda x: x[..., 0] - x[..., 1] - 1,
        },
        description="The logarithm of Goldstein-Price, under two constraints.",
    ),
    Problem(
        "sasena2",
        lambda x: -squared_distance(x, 1, 0.5),
        space=[(0, 1)] * 2,
        optimum=-0.7483083,
        optimizers=((0.2016917, 0.8331849),),
        limits={
            "g1": lambda x: squared_distance(x, 3, -2) * (-(x[..., 1] ** 7)).exp() - 12,
            "g2": lambda x: 10 * x[..., 0] + x[..., 1] - 7,
            "g3": lambda x: squared_distance(x, 0.5, 0.5) - 0.2,
        },
        description="Sasena's test function 2, whose optimum is a sharp corner of two constraints.",
    ),
    Problem(
        "newbranin",
        lambda x: -squared_distance(x, 10, 15),
        space=[(-5, 10), (0, 15)],
        optimum=-268.7885047,
        optimizers=((3.2730239, 0.0488697),),
        limits={"g": lambda x: functions.branin(x) - 5},
        description="A bowl, feasible only on three small islands around Branin's minima.",
    ),
    Problem(
        "gomez3",
        functions.camelback,
        space=[(-1, 1)] * 2,
        optimum=-0.9711041,
        optimizers=((0.1092601, -0.6234484),),
        limits={
            "g": lambda x: (
                2 * (2 * math.pi * x[..., 1]).sin() ** 2 - (4 * math.pi * x[..., 0]).sin()
            )
        },
        description="The camelback, feasible on twenty islands.",
    ),
]
