"""The formulas of the test problems. Each maps [..., d] to [...]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# The centres of Hartmann's wells are in units of 1e-4, as they are published.
_HARTMANN_DEPTHS = (1.0, 1.2, 3.0, 3.2)
_HARTMANN3_RATES = ((3, 10, 30), (0.1, 10, 35), (3, 10, 30), (0.1, 10, 35))
_HARTMANN3_CENTRES = ((3689, 1170, 2673), (4699, 4387, 7470), (1091, 8732, 5547), (381, 5743, 8828))
_HARTMANN6_RATES = (
    (10, 3, 17, 3.5, 1.7, 8),
    (0.05, 10, 17, 0.1, 8, 14),
    (3, 3.5, 1.7, 10, 17, 8),
    (17, 8, 0.05, 10, 0.1, 14),
)
_HARTMANN6_CENTRES = (
    (1312, 1696, 5569, 124, 8283, 5886),
    (2329, 4135, 8307, 3736, 1004, 9991),
    (2348, 1451, 3522, 2883, 3047, 6650),
    (4047, 8828, 8732, 5743, 1091, 381),
)
_SHEKEL_WIDTHS = (0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5)
_SHEKEL_CENTRES = (
    (4, 4, 4, 4),
    (1, 1, 1, 1),
    (8, 8, 8, 8),
    (6, 6, 6, 6),
    (3, 7, 3, 7),
    (2, 9, 2, 9),
    (5, 5, 3, 3),
    (8, 1, 8, 1),
    (6, 2, 6, 2),
    (7, 3.6, 7, 3.6),
)


def branin(x: Tensor) -> Tensor:
    """A curved valley with three equal minima."""
    x1, x2 = x.unbind(-1)
    valley = x2 - 5.1 / (4 * math.pi**2) * x1**2 + 5 / math.pi * x1 - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * x1.cos() + 10


def _wells(x: Tensor, depths: Sequence[float], rates: Tensor, centres: Tensor) -> Tensor:
    """Gaussian wells of these `depths` [w], with `rates` and `centres` [w, d]."""
    exponents = (rates * (x[..., None, :] - 1e-4 * centres) ** 2).sum(-1)
    return -(x.new_tensor(depths) * (-exponents).exp()).sum(-1)


def hartmann3(x: Tensor, depths: Sequence[float] = _HARTMANN_DEPTHS) -> Tensor:
    """Four Gaussian wells in three inputs."""
    return _wells(x, depths, x.new_tensor(_HARTMANN3_RATES), x.new_tensor(_HARTMANN3_CENTRES))


def hartmann6(x: Tensor, depths: Sequence[float] = _HARTMANN_DEPTHS) -> Tensor:
    """Four Gaussian wells in six inputs, two of them nearly equally deep."""
    return _wells(x, depths, x.new_tensor(_HARTMANN6_RATES), x.new_tensor(_HARTMANN6_CENTRES))


def sasena1(x: Tensor) -> Tensor:
    """Sasena's test function 1: two dips of nearly equal depth in one input."""
    return 10 - x[..., 0].sin() - (x[..., 0] / 100).exp()


def mystery(x: Tensor) -> Tensor:
    """Sasena's mystery function, with three local minima."""
    x1, x2 = x.unbind(-1)
    bowl = 2 + 0.01 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 2 * (2 - x2) ** 2
    return bowl + 7 * (0.5 * x1).sin() * (0.7 * x1 * x2).sin()


def camelback(x: Tensor) -> Tensor:
    """The six-hump camelback, with two equal minima."""
    x1, x2 = x.unbind(-1)
    return (4 - 2.1 * x1**2 + x1**4 / 3) * x1**2 + x1 * x2 + (4 * x2**2 - 4) * x2**2


def diagonal_wave(x: Tensor) -> Tensor:
    """A sine wave across the diagonal."""
    return -(x[..., 0] - x[..., 1] - math.pi / 8).sin()


def three_hump(x: Tensor) -> Tensor:
    """The three-hump camelback."""
    x1, x2 = x.unbind(-1)
    return 2 * x1**2 - 1.05 * x1**4 + x1**6 / 6 - x1 * x2 + x2**2


def goldstein_price(x: Tensor) -> Tensor:
    """A polynomial that spans six orders of magnitude."""
    x1, x2 = x.unbind(-1)
    a = 19 - 14 * x1 + 3 * x1**2 - 14 * x2 + 6 * x1 * x2 + 3 * x2**2
    b = 18 - 32 * x1 + 12 * x1**2 + 48 * x2 - 36 * x1 * x2 + 27 * x2**2
    return (1 + a * (x1 + x2 + 1) ** 2) * (30 + b * (2 * x1 - 3 * x2) ** 2)


def log_goldstein_price(x: Tensor) -> Tensor:
    """The natural logarithm of Goldstein-Price."""
    return goldstein_price(x).log()


def squared_distance(x: Tensor, *centre: float) -> Tensor:
    """The squared distance from `centre`."""
    return (x - x.new_tensor(centre)).square().sum(-1)


def peaks(x: Tensor) -> Tensor:
    """Three hills and three hollows about the origin, and flat beyond ±3."""
    x1, x2 = x.unbind(-1)
    return (
        3 * (1 - x1) ** 2 * (-(x1**2) - (x2 + 1) ** 2).exp()
        - 10 * (x1 / 5 - x1**3 - x2**5) * (-(x1**2) - x2**2).exp()
        - (-((x1 + 1) ** 2) - x2**2).exp() / 3
    )


def shekel(x: Tensor) -> Tensor:
    """Shekel's ten narrow wells. Inputs that are left out of the four are held at 4."""
    full = torch.nn.functional.pad(x, (0, 4 - x.shape[-1]), value=4)
    squared = (full[..., None, :] - x.new_tensor(_SHEKEL_CENTRES)).square().sum(-1)
    return -(squared + x.new_tensor(_SHEKEL_WIDTHS)).reciprocal().sum(-1)


def rosenbrock(x: Tensor) -> Tensor:
    """A narrow curved valley."""
    head = x[..., :-1]
    tail = x[..., 1:]
    return (100 * (tail - head**2) ** 2 + (1 - head) ** 2).sum(-1)


def ackley(x: Tensor) -> Tensor:
    """A rippled plain with one deep funnel."""
    radius = x.norm(dim=-1) / math.sqrt(x.shape[-1])
    return 20 + math.e - 20 * (-0.2 * radius).exp() - (2 * math.pi * x).cos().mean(-1).exp()


def levy(x: Tensor) -> Tensor:
    """A bowl with ripples that grow outward."""
    w = 1 + (x - 1) / 4
    head = w[..., :-1]
    last = w[..., -1]
    middle = ((head - 1) ** 2 * (1 + 10 * (math.pi * head + 1).sin() ** 2)).sum(-1)
    ripple = 1 + (2 * math.pi * last).sin() ** 2
    ends = (math.pi * w[..., 0]).sin() ** 2 + (last - 1) ** 2 * ripple
    return middle + ends


def rastrigin(x: Tensor) -> Tensor:
    """A bowl under a regular grid of deep ripples."""
    return (x**2 + 10 - 10 * (2 * math.pi * x).cos()).sum(-1)


def styblinski_tang(x: Tensor) -> Tensor:
    """A sum of quartics, each with two minima."""
    return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2


def powell(x: Tensor) -> Tensor:
    """A singular quartic in each four inputs. Any that are left over do nothing."""
    a, b, c, d = x[..., : x.shape[-1] // 4 * 4].unflatten(-1, (-1, 4)).unbind(-1)
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum(-1)


def cosine_mixture(x: Tensor) -> Tensor:
    """A bowl with shallow ripples."""
    return (x**2 - 0.1 * (5 * math.pi * x).cos()).sum(-1)
