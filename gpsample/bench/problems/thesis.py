"""The test problems of Sasena (2002). A constraint holds where its function is at most 0."""

import math

from gpsample.bench.problems import functions as f
from gpsample.bench.problems.problem import Problem

_SQUARE, _BRANIN_BOX = [(0, 5)] * 2, [(-5, 10), (0, 15)]
_CAMELBACK_MINIMA = (0.089842, -0.712656), (-0.089842, 0.712656)

PROBLEMS = [
    Problem("sasena1", f.sasena1, [(0, 10)], 7.918235, ((7.8648,),)),
    Problem("mystery", f.mystery, _SQUARE, -1.456526, ((2.504425, 2.577838),)),
    Problem("camelback", f.camelback, [(-2, 2), (-1, 1)], -1.031628, _CAMELBACK_MINIMA),
    Problem(
        *("constrained-mystery", f.mystery, _SQUARE, -1.174274, ((2.744951, 2.352252),)),
        {"g": f.diagonal_wave},
        "The mystery function, with a constraint that is tight at the optimum.",
    ),
    Problem(
        *("reverse-mystery", f.diagonal_wave, _SQUARE, -0.5503452, ((3.0716058, 2.0961291),)),
        {"g": f.mystery},
        "The constrained mystery problem with its objective and constraint swapped.",
    ),
    Problem(
        *("three-hump", f.three_hump, [(-3, 3), (-1.5, 1.5)], 0.298638, ((1.747552, 0.873776),)),
        {"g": lambda x: f.squared_distance(x, 3, 1) - 3},
        "The three-hump camelback, with a constraint that is active but not tight.",
    ),
    Problem(
        *("constrained-goldstein-price", f.log_goldstein_price, [(-2, 2)] * 2),
        *(5.6693598, ((0.5955294, -0.4044706),)),
        {
            "g1": lambda x: -3 * x[..., 0] - 27 * x[..., 1] ** 3,
            "g2": lambda x: x[..., 0] - x[..., 1] - 1,
        },
        "The logarithm of Goldstein-Price, under two constraints.",
    ),
    Problem(
        *("sasena2", lambda x: -f.squared_distance(x, 1, 0.5), [(0, 1)] * 2),
        *(-0.7483083, ((0.2016917, 0.8331849),)),
        {
            "g1": lambda x: f.squared_distance(x, 3, -2) * (-(x[..., 1] ** 7)).exp() - 12,
            "g2": lambda x: 10 * x[..., 0] + x[..., 1] - 7,
            "g3": lambda x: f.squared_distance(x, 0.5, 0.5) - 0.2,
        },
        "Sasena's test function 2, whose optimum is a sharp corner of two constraints.",
    ),
    Problem(
        *("newbranin", lambda x: -f.squared_distance(x, 10, 15), _BRANIN_BOX),
        *(-268.7885047, ((3.2730239, 0.0488697),)),
        {"g": lambda x: f.branin(x) - 5},
        "A bowl, feasible only on three small islands around Branin's minima.",
    ),
    Problem(
        *("gomez3", f.camelback, [(-1, 1)] * 2, -0.9711041, ((0.1092601, -0.6234484),)),
        {"g": lambda x: 2 * (2 * math.pi * x[..., 1]).sin() ** 2 - (4 * math.pi * x[..., 0]).sin()},
        "The camelback, feasible on twenty islands.",
    ),
]
