"""A parameterisation in which every autoregression is stationary."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.special import comb

from pymc_sysprior.marks import Parameterization


@dataclass(frozen=True)
class PartialAutocorrelations(Parameterization):
    """The inverse hyperbolic tangents of the partial autocorrelations.

    They range over all real numbers exactly when the process is stationary (Barndorff-Nielsen and
    Schou 1973). The Durbin–Levinson recursion maps them to the coefficients.
    """

    name = "partial_autocorrelation"

    def constrain(self, free: Variable, size: int) -> tuple[Variable, Variable]:
        partial = pt.tanh(free)
        phi: list[Variable] = []
        for k in range(size):
            last = partial[..., k]
            phi = [*(a - last * b for a, b in zip(phi, reversed(phi), strict=True)), last]
        # Step k has the determinant (1 − r)^⌊k/2⌋ (1 + r)^⌊(k−1)/2⌋; tanh adds one power to each.
        lag = np.arange(1, size + 1)
        log_minus, log_plus = (np.log(2) - pt.softplus(sign * free) for sign in (2, -2))
        log_jacobian = (lag // 2 + 1) * log_minus + ((lag - 1) // 2 + 1) * log_plus
        return pt.stack(phi, axis=-1), log_jacobian.sum()

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        partials = []
        while values.shape[-1]:
            last, rest = values[..., -1:], values[..., :-1]
            partials.append(last)
            values = (rest + last * rest[..., ::-1]) / (1 - last**2)
        return np.arctanh(np.concatenate(partials[::-1], axis=-1))

    def reach(self, size: int) -> np.ndarray:
        return comb(size, np.arange(1, size + 1))
