"""Two cars with five gears, by longitudinal dynamics. Engine power is in kW, and the rest is SI.

Every function takes tensors [...] of engine power and final-drive ratio.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MPH, G = 0.44704, 9.81
GEARS = torch.tensor([3.45, 2.05, 1.38, 1.0, 0.76], dtype=torch.float64)
WHEEL, DRIVELINE, IDLE, RATED = 0.29, 0.92, 85.0, 600.0  # m, a share, rad/s and rad/s
SPEEDS = torch.linspace(0, 100, 41, dtype=torch.float64) * MPH


class Car(NamedTuple):
    """A body that takes any engine."""

    mass: float  # without the engine
    drag_area: float


COMPACT, MIDSIZE = Car(1000, 0.62), Car(1130, 0.70)


def _mass(car: Car, power: Tensor) -> Tensor:
    return car.mass + 1.6 * power


def _resistance(car: Car, power: Tensor, speed: Tensor) -> Tensor:
    return 0.009 * G * _mass(car, power) + 0.6 * car.drag_area * speed**2


def _torque(power: Tensor, spin: Tensor) -> Tensor:
    """At full throttle. The clutch slips below a third of the rated speed."""
    share = (spin / RATED).clamp_min(1 / 3)
    return 1e3 * power / RATED * (0.8 + 1.4 * share - 1.2 * share**2)


def performance(car: Car, power: Tensor, drive: Tensor) -> dict[str, Tensor]:
    """The figures at full throttle, in the best gear at every speed."""
    power, ratio = power[..., None], drive[..., None, None] * GEARS / WHEEL
    pull = (_torque(power[..., None], SPEEDS[:, None] * ratio) * ratio).amax(-1) * DRIVELINE
    rate = ((pull - _resistance(car, power, SPEEDS)) / (1.05 * _mass(car, power))).clamp_min(0.02)
    time = torch.nn.functional.pad(torch.cumulative_trapezoid(1 / rate, SPEEDS), (1, 0))
    return {
        "0-60": time[..., 24],
        "0-85": time[..., 34],
        "40-60": time[..., 24] - time[..., 16],
        "distance": torch.trapezoid((5 - time).relu(), SPEEDS) / 0.3048,  # feet in 5 s
        "acceleration": rate.amax(-1) / G,
    }


def _cycle() -> Tensor:
    """Speeds a second apart: three trips in town, one on a country road and one on a motorway."""
    trips = []
    for top, cruise in (25, 40), (35, 60), (30, 45), (50, 150), (65, 200):
        ramp = torch.linspace(0, 1, round(top / 1.8), dtype=torch.float64)
        steady = 1 + 0.04 * torch.linspace(0, 6 * torch.pi, cruise).double().sin()
        trips += [top * MPH * torch.cat([ramp * (2 - ramp) ** 0.5, steady, ramp.flip(0)])]
        trips += [torch.zeros(15)]
    return torch.cat(trips)


def fuel_economy(car: Car, power: Tensor, drive: Tensor) -> Tensor:
    """Miles per US gallon over a drive cycle, by a Willans line whose friction grows with speed."""
    speed, power = _cycle(), power[..., None]
    force = _resistance(car, power, speed) + 1.05 * _mass(car, power) * torch.gradient(speed)[0]
    work = ((force * speed).relu() / DRIVELINE + 700)[..., None]
    spin = speed[:, None] * drive[..., None, None] * GEARS / WHEEL
    # The driver takes the thriftiest gear that neither labours the engine nor lacks torque.
    strain = (work / (spin.clamp_min(IDLE) * _torque(power[..., None], spin)) - 0.7).relu()
    labour = (1 - spin / 170).relu() * (speed[:, None] > 4)
    spin = spin.clamp_min(IDLE)
    friction = 1e3 * power[..., None] / RATED * spin * (0.15 + 0.25 * (spin / RATED) ** 2)
    fuel = (work + friction) / 0.36 * (1 + 3 * strain**2 + 10 * labour**2)
    return (speed.sum() / 1609.34) / (fuel.amin(-1).sum(-1) / 1.21e8)
