"""Autoregressions, with or without a moving average."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels import Axis, align
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import as_tensor, is_symbolic, with_core_shape

# The gradient has the fourth power of a sum of coefficients, which must not overflow.
_HUGE = np.float64(1e70)


def _as_coefficients(value: Any, name: str, members: Axis) -> TensorVariable:
    lag = Axis("lag", given=False)
    tensor = as_tensor(align(value, [members, lag], name), name, axis=-1)
    listed = isinstance(value, list | tuple) and not is_symbolic(value)
    if listed and tensor.data.size > 1 and any(getattr(x, "ndim", 0) for x in value):
        count, length = tensor.type.shape[0], tensor.type.shape[-1]
        warn(
            f"`{name}` is a list of {count} arrays, and is read as {count} processes with {length} "
            f"lags each. A list of tensors would have one entry for each lag. Pass "
            f"`np.stack({name}, axis=-1)` for that reading, or `np.stack({name})` for this one.",
            InputWarning,
        )
    return pt.stack([tensor]) if tensor.ndim == 0 else tensor


class ARMA(System):
    """The process yₜ = c + Σ φᵢ yₜ₋ᵢ + εₜ + Σ θⱼ εₜ₋ⱼ.

    Its statistics have no variable axis and no shock axis.

    Parameters
    ----------
    phi, theta : tensor_like or list
        Coefficients shaped ``(..., p)`` and ``(..., q)``, or a list with one entry for each lag.
        Leading axes are a batch, such as a panel of countries. A nested list of plain numbers is
        read as an array, with the lags last. Either may be an empty list.
    sigma : tensor_like, default 1
        Standard deviation of ε, which broadcasts against the batch.
    intercept : tensor_like, optional
        c, by default zero. Only `steady_state` and the statistics of data depend on it.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Examples
    --------
    >>> sysprior.impulse_response(sysprior.ARMA([0.5], [0.3]), 2).eval()
    array([1. , 0.8, 0.4])
    """

    univariate = True
    variables = ("y",)
    shocks = ("shock",)

    def __init__(
        self,
        phi: Any,
        theta: Any,
        sigma: Any = 1,
        *,
        intercept: Any = None,
        unit_roots: int | None = None,
    ) -> None:
        members = Axis("member", given=False)
        self.axes = {"member": members, "variable": Axis("variable", self.variables, given=False)}
        phi = _as_coefficients(phi, "phi", members)
        theta = _as_coefficients(theta, "theta", members)
        has_theta = theta.type.shape[-1] != 0
        if has_theta and phi.type.shape == (0,):
            phi = pt.constant(np.zeros(1))
        self.ar_coefficients = phi
        self.phi = with_core_shape(phi, "phi", ("lag",))
        self.theta = with_core_shape(theta, "theta", ("lag",)) if has_theta else None
        self.sigma = as_tensor(align(sigma, [members], "sigma"), "sigma").astype("float64")
        if isinstance(self.sigma, Constant) and (self.sigma.data < 0).any():
            raise ValueError(
                f"`sigma` is a standard deviation and cannot be negative, got {sigma}."
            )

        self.lags = pt.expand_dims(self.phi, -2)
        self.impact = pt.shape_padright(self.sigma, 2)
        self.design = pt.constant(np.ones((1, 1)))
        if self.theta is not None:
            row = pt.expand_dims(self.theta, -2)
            self.design = pt.concatenate([pt.ones_like(row[..., :1]), row], axis=-1)
            self.design = pt.specify_shape(
                self.design, (*row.type.shape[:-1], row.type.shape[-1] + 1)
            )
        self.constant = None
        if intercept is not None:
            intercept = align(intercept, [members], "intercept")
            self.constant = as_tensor(intercept, "intercept").astype("float64")
        self._check(
            unit_roots,
            phi=(self.phi, 1),
            theta=(self.theta, 1),
            sigma=(self.sigma, 0),
            intercept=(self.constant, 0),
        )
        if self.constant is not None:
            self._place_intercept(self.constant[..., None])

    def _place_intercept(self, constant: TensorVariable) -> None:
        """Split c between w and y = d + θ(L)w, where φ(L)w = b + ε, so that c = θ(1)b + φ(1)d.

        b alone cannot hold c beside a unit MA root, nor d alone beside a unit AR root. The
        smallest pair holds it beside either. Beside both there is no such pair, and they are NaN.
        """
        if self.theta is None:
            self.intercept = constant
            return
        ar, ma = 1 - self.lags.sum(axis=-1), self.design.sum(axis=-1)
        # Inputs are replaced where the result is NaN, so that the gradient is zero there.
        usable = (ar > -_HUGE) & (ar < _HUGE) & (ma > -_HUGE) & (ma < _HUGE)
        usable &= pt.neq(ar, 0) | pt.neq(ma, 0)
        ar, ma = pt.switch(usable, ar, 1.0), pt.switch(usable, ma, 1.0)
        size = constant / (ar**2 + ma**2)
        defined = usable | pt.eq(constant, 0)
        self.intercept = pt.switch(defined, size * ma, np.nan)
        self.obs_intercept = pt.switch(defined, size * ar, np.nan)

    def __repr__(self) -> str:
        orders = [x.type.shape[-1] for x in (self.phi, self.theta) if x is not None]
        return f"{'AR' if self.theta is None else 'ARMA'}({', '.join(map(str, orders))})"


class AR(ARMA):
    """The autoregression yₜ = c + Σ φᵢ yₜ₋ᵢ + εₜ.

    Its statistics have no variable axis and no shock axis.

    Parameters
    ----------
    phi : tensor_like or list
        Coefficients shaped ``(..., p)``, or a list with one entry for each lag. Leading axes are a
        batch, such as a panel of countries. A nested list of plain numbers is read as an array,
        with the lags last.
    sigma : tensor_like, default 1
        Standard deviation of ε, which broadcasts against the batch.
    intercept : tensor_like, optional
        c, by default zero. Only `steady_state` and the statistics of data depend on it.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Normal("phi", 0, 1, shape=2)
    ...     cycle = sysprior.AR(phi)
    >>> cycle
    AR(2)
    """

    def __init__(
        self, phi: Any, sigma: Any = 1, *, intercept: Any = None, unit_roots: int | None = None
    ) -> None:
        super().__init__(phi, [], sigma, intercept=intercept, unit_roots=unit_roots)
