"""Vector autoregressions and state spaces."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_sysprior.kernels.factors import cholesky, only_covariances
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.inputs import as_covariance, as_shaped, named_axis, settle_names


class VAR(System):
    """The vector autoregression yₜ = c + A₁yₜ₋₁ + … + Aₚyₜ₋ₚ + Bεₜ, with unit shocks ε.

    Axes before those stated below are a batch. Labelled arguments are matched to the names.

    Parameters
    ----------
    coefs : tensor_like
        Shape ``(lags, n, n)`` as in statsmodels: ``coefs[l, i, j]`` is the effect of variable j,
        l + 1 periods ago, on variable i.
    impact : tensor_like, optional
        B, shaped ``(n, shocks)``.
    cov : tensor_like, optional
        Covariance of the residuals, in place of ``impact``. B is then its lower Cholesky factor.
        With neither, B is the identity.
    intercept : tensor_like, optional
        c, shaped ``(n,)``.
    variables, shocks : list of str, optional
        Names for selection. They default to ``y0, y1, …``; shocks take the names of the variables
        or, with ``impact``, ``shock0, shock1, …``.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Examples
    --------
    >>> var = sysprior.VAR([[[0.5, 0.0], [0.2, 0.8]]], variables=["output", "inflation"])
    >>> sysprior.impulse_response(var, 2, variable="inflation", shock="output").eval()
    array([0.  , 0.2 , 0.26])
    """

    # Further regressors, as a table by date, and their coefficients. `bvar` sets them.
    exogenous: Any = None
    exogenous_coefs: Any = None

    def __init__(
        self,
        coefs: Any,
        impact: Any = None,
        *,
        cov: Any = None,
        intercept: Any = None,
        variables: Iterable[str] | None = None,
        shocks: Iterable[str] | None = None,
        unit_roots: int | None = None,
    ) -> None:
        if impact is not None and cov is not None:
            raise ValueError("Pass `impact` or `cov`, not both: `cov` is impact @ impact.T.")
        variable, shock = named_axis("variable", variables), named_axis("shock", shocks)
        coefs = as_shaped(coefs, "coefs", ("lag", None), variable, variable)
        self.variables = settle_names(variable, "y")
        order, n = coefs.type.shape[-3:-1]
        batch = [coefs.shape[axis] for axis in range(coefs.ndim - 3)]
        lags = pt.swapaxes(coefs, -3, -2).reshape((*batch, n, order * n))
        self.lags = pt.specify_shape(lags, (*coefs.type.shape[:-3], n, order * n))
        self.design = self.impact = pt.constant(np.eye(n))
        if impact is not None:
            self.impact = impact = as_shaped(impact, "impact", variable, shock)
        if cov is not None:
            cov = as_covariance(cov, "cov", variable)
            self.impact = cholesky(cov)
        if intercept is not None:
            self.intercept = as_shaped(intercept, "intercept", variable)

        if impact is None and shocks is None:
            shock = dataclasses.replace(variable, meaning="shock")
        shock.length = self.impact.type.shape[-1]
        self.shocks = settle_names(shock, "shock")
        self.axes = {"variable": variable, "shock": shock}
        self._check(
            unit_roots,
            coefs=(coefs, 3),
            impact=(impact, 2),
            cov=(cov, 2),
            intercept=(self.intercept, 1),
        )


class StateSpace(System):
    """The state space xₜ = c + Txₜ₋₁ + Rεₜ, yₜ = d + Zxₜ + noise.

    The matrices are constant over time. Axes before those stated below are a batch of separate
    systems, never time. Labelled arguments are matched to the names.

    Parameters
    ----------
    transition : tensor_like
        T, shaped ``(states, states)``.
    selection : tensor_like
        R, shaped ``(states, shocks)``.
    design : tensor_like, optional
        Z, shaped ``(variables, states)``. By default the variables are the states.
    shock_cov : tensor_like, optional
        Covariance of ε, by default the identity. Correlated shocks are orthogonalised by its lower
        Cholesky factor.
    obs_cov : tensor_like, optional
        Covariance of the noise, by default zero.
    state_intercept, obs_intercept : tensor_like, optional
        c and d, shaped ``(states,)`` and ``(variables,)``, by default zero. Only `steady_state` and
        the statistics of data depend on them.
    variables, shocks, states : list of str, optional
        Names for selection. They default to ``y0, …``, ``shock0, …`` and ``x0, …``. Without
        ``design``, the names of the states serve for the variables, and conversely.
    observed : list of str, optional
        The variables that data hold, in the order in which the filter takes them. By default all.
        Others, such as an output gap, are there for statistics and paths.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Examples
    --------
    >>> level = sysprior.StateSpace([[0.6]], [[1.0]], shock_cov=[[0.64]], obs_cov=[[0.5]])
    >>> sysprior.variance(level).eval().round(6)
    array([1.5])
    """

    def __init__(
        self,
        transition: Any,
        selection: Any,
        design: Any = None,
        *,
        shock_cov: Any = None,
        obs_cov: Any = None,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        variables: Iterable[str] | None = None,
        shocks: Iterable[str] | None = None,
        states: Iterable[str] | None = None,
        observed: Iterable[str] | None = None,
        unit_roots: int | None = None,
    ) -> None:
        variable, shock = named_axis("variable", variables), named_axis("shock", shocks)
        state = named_axis("state", states)
        if design is None and states is None and variables is not None:
            state = variable
        self.lags = as_shaped(transition, "transition", state, state)
        self.states = settle_names(state, "x")
        self.impact = selection = as_shaped(selection, "selection", state, shock)
        self.shocks = settle_names(shock, "shock")
        if design is None:
            if variables is None:
                names = state.names if state.given else None
                variable = dataclasses.replace(state, meaning="variable", names=names)
            variable.length = state.length
            self.design = pt.constant(np.eye(len(self.states)))
        else:
            self.design = as_shaped(design, "design", variable, state)
        self.variables = settle_names(variable, "y")
        if observed is not None:
            self._observed = named_axis("observed variable", observed).names
            if not self._observed or not set(self._observed) <= set(self.variables):
                raise ValueError(
                    f"`observed` must name some of the variables {list(self.variables)}, got "
                    f"{list(self.observed)}."
                )
        if shock_cov is not None:
            shock_cov = as_covariance(shock_cov, "shock_cov", shock)
            self.impact = product(selection, cholesky(shock_cov))
        if obs_cov is not None:
            obs_cov = as_covariance(obs_cov, "obs_cov", variable)
            self.obs_cov = only_covariances(obs_cov)
        if state_intercept is not None:
            self.intercept = as_shaped(state_intercept, "state_intercept", state)
        if obs_intercept is not None:
            self.obs_intercept = as_shaped(obs_intercept, "obs_intercept", variable)

        self.axes = {"variable": variable, "shock": shock, "state": state}
        self._check(
            unit_roots,
            transition=(self.lags, 2),
            selection=(selection, 2),
            design=(self.design, 2),
            shock_cov=(shock_cov, 2),
            obs_cov=(obs_cov, 2),
            state_intercept=(self.intercept, 1),
            obs_intercept=(self.obs_intercept, 1),
        )
