"""A clamped circular membrane pushed in by a flat needle: von Kármán's plate, in scikit-fem.

The problem is axisymmetric, so the mesh runs along the radius. Units are mm, MPa and N.
"""

from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

RADIUS, NEEDLE, THICKNESS = 3.0, 0.25, 0.03
DEPTHS = np.linspace(0.02, 0.4, 20)


def _elastic(radial: Any, hoop: Any, nu: float) -> tuple[Any, Any]:
    """Plane stress, in units of E/(1 − ν²)."""
    return radial + nu * hoop, hoop + nu * radial


def _stress(state: Any) -> tuple[Any, Any]:
    stretch = state.u.grad[0] + state.w.grad[0] ** 2 / 2
    return _elastic(stretch, state.u / state.x[0], state.nu)


def _strain(w: Any, u: Any, state: Any) -> tuple[Any, Any]:
    """The change in strain that a small further deflection `w` and radial shift `u` make."""
    return u.grad[0] + state.w.grad[0] * w.grad[0], u / state.x[0]


def _bending(w: Any, v: Any, state: Any) -> Any:
    radial, hoop = _elastic(w.hess[0, 0], w.grad[0] / state.x[0], state.nu)
    return THICKNESS**2 / 12 * (radial * v.hess[0, 0] + hoop * v.grad[0] / state.x[0])


@skfem.LinearForm
def _residual(v: Any, t: Any, state: Any) -> Any:
    (radial, hoop), (along, around) = _stress(state), _strain(v, t, state)
    return (radial * along + hoop * around + _bending(state.w, v, state)) * state.x[0]


@skfem.BilinearForm
def _tangent(w: Any, u: Any, v: Any, t: Any, state: Any) -> Any:
    (radial, hoop), (along, around) = (
        _elastic(*_strain(w, u, state), state.nu),
        _strain(v, t, state),
    )
    tension = _stress(state)[0] * w.grad[0] * v.grad[0]
    return (radial * along + hoop * around + tension + _bending(w, v, state)) * state.x[0]


def forces(
    modulus: float, poisson: float, elements: int = 16, mesh_seed: Any = 0, steps: int = 20
) -> NDArray[Any]:
    """The needle's force in mN at each of DEPTHS, from so many `steps` of the load.

    `mesh_seed` moves the nodes, like remeshing.
    """
    nodes = np.linspace(0, 1, elements + 1)
    nodes[1:-1] += np.random.default_rng(mesh_seed).uniform(-0.3, 0.3, elements - 1) / elements
    mesh = skfem.MeshLine(NEEDLE * (RADIUS / NEEDLE) ** nodes)
    basis = skfem.Basis(mesh, skfem.ElementLineHermite() * skfem.ElementLineP2())
    held, tip = basis.get_dofs().all(), basis.nodal_dofs[0, 0]
    solution, step, found = basis.zeros(), basis.zeros(), []
    for depth in (depths := np.linspace(0, DEPTHS[-1], steps + 1))[1:]:
        solution, before = solution + step, solution
        for _ in range(30):  # Newton's method
            w, u = basis.interpolate(solution)
            residual = _residual.assemble(basis, w=w, u=u, nu=poisson)
            push = basis.zeros()
            push[tip] = depth - solution[tip]
            free = np.abs(np.delete(residual, held)).max()
            if abs(push[tip]) < 1e-12 and free < 1e-3 * abs(residual[tip]):
                break
            tangent = _tangent.assemble(basis, w=w, u=u, nu=poisson)
            solution = solution + skfem.solve(*skfem.condense(tangent, -residual, x=push, D=held))
        else:
            raise ArithmeticError(f"No equilibrium at a depth of {depth:.2f} mm.")
        step = solution - before
        found.append(residual[tip])
    return (
        2e3
        * np.pi
        * THICKNESS
        * modulus
        / (1 - poisson**2)
        * CubicSpline(depths, [0, *found])(DEPTHS)
    )
