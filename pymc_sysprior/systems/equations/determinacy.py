"""The condition that equations have one stable solution, and a verdict on it in words."""

import dataclasses

import numpy as np
from pytensor.graph.basic import Variable

from pymc_sysprior.kernels.solve import qz
from pymc_sysprior.marks import Condition

# Roots beyond these are zeros and infinities of the model's structure, as rounding leaves them.
_SMALLEST, _LARGEST = 1e-6, 1e6
# How many roots on each side of the unit circle a description lists.
_LISTED = 8


@dataclasses.dataclass(frozen=True)
class Determinacy(Condition):
    """One stable solution exists. The operand is the margin, which the solver finds on its way."""

    adjective = "determinate"
    core_ndim = 0
    continues = True

    def margin(self, *operands: Variable) -> Variable:
        return operands[0]


@dataclasses.dataclass(frozen=True)
class LocalDeterminacy(Determinacy):
    """A steady state exists, and one stable solution around it. Without one the margin is NaN."""

    adjective = "determinate around a steady state"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _reason(verdict: float, surplus: int) -> str:
    if verdict == qz.DETERMINATE:
        return "Determinate: there is one stable solution."
    if verdict == qz.INDETERMINATE:
        return (
            f"Indeterminate: there are many stable solutions, with {_count(surplus, 'root')} too "
            "few outside the unit circle to pin down expectations. A policy rule that responds "
            "too weakly does this, as does a process written with a lead in place of a lag."
        )
    if verdict == qz.EXPLOSIVE:
        return (
            f"No stable solution: there {'is' if surplus == -1 else 'are'} "
            f"{_count(-surplus, 'root')} too many outside the unit circle, so paths explode."
        )
    if verdict == qz.RANK_FAILS:
        return (
            "No stable solution: enough roots are stable, but the rank condition fails. A part of "
            "the model explodes, and the variables that look ahead have no hold on it."
        )
    if verdict == qz.DEPENDENT:
        return "No unique solution: at these parameters the equations are dependent."
    if verdict == qz.ILL_CONDITIONED:
        return "No solution was found: the equations are too ill-conditioned to give a verdict."
    return "No solution: a coefficient or a standard deviation is not a finite number."


def _listing(roots: np.ndarray) -> str:
    def show(re: float, im: float, modulus: float) -> str:
        # Rounding splits a repeated root into a complex pair.
        if abs(im) < 1e-4 * modulus:
            return f"{np.copysign(modulus, re):.6g}"
        return f"{re:.4g} ± {im:.4g}i (modulus {modulus:.6g})"

    upper = roots[roots[:, qz.IMAGINARY] > -1e-4 * roots[:, qz.MODULUS]]
    shown = [show(*root) for root in upper[:_LISTED]] + ["…"] * (len(upper) > _LISTED)
    return ", ".join(shown) or "none"


def describe(verdict: float, roots: np.ndarray, n_lagged: int) -> str:
    """Say whether and why there is a solution, and list the roots nearest the unit circle."""
    modulus = roots[:, qz.MODULUS]
    reason = _reason(verdict, int((modulus <= 1).sum()) - n_lagged)
    if np.isnan(modulus).any():
        return reason
    roots = roots[(modulus > _SMALLEST) & (modulus < _LARGEST)]
    roots = roots[np.argsort(np.abs(np.log(roots[:, qz.MODULUS])), kind="stable")]
    side = np.sign(roots[:, qz.MODULUS] - 1)
    lines = [
        f"Roots {where} the unit circle: {_listing(roots[side == sign])}"
        for where, sign in (("inside", -1), ("on", 0), ("outside", 1))
    ]
    return "\n".join([reason, *lines])
