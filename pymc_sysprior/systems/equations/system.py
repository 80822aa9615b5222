"""The solved system of linear equations with expectations."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.formulas import fill
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.solve.expectations import solve_equations
from pymc_sysprior.languages.description import Description
from pymc_sysprior.languages.equations import read_equations
from pymc_sysprior.languages.source import NAME, EquationError, nearest_name
from pymc_sysprior.marks import Requirement
from pymc_sysprior.systems.base import MAX_STATES, System
from pymc_sysprior.systems.equations.determinacy import Determinacy, describe
from pymc_sysprior.systems.equations.formulas import FormulaError, Formulas
from pymc_sysprior.systems.equations.layout import (
    check_counts,
    check_independence,
    exogenous_autoregressions,
    lay_out,
)
from pymc_sysprior.systems.equations.linearization import linearize
from pymc_sysprior.systems.equations.parameters import Parameters
from pymc_sysprior.systems.inputs import as_covariance, as_tensor
from pymc_sysprior.systems.structure import find_autoregressions


class Equations(System):
    """What `from_equations` returns. Its state is the variables, followed by their further lags.

    Attributes
    ----------
    lagged : tuple of int
        The states that appear with a lag. All other columns of the transition matrix are zero.
    solution : Solution
        The solver's results, which all statistics share.
    """

    def __init__(
        self,
        description: Description,
        shocks: dict[str, Any],
        observed: tuple[str, ...],
        parameters: Parameters,
        shock_cov: TensorVariable | None,
        unit_roots: int | None = None,
    ) -> None:
        self.variables = self.states = variables = description.variables
        self.shocks, self._observed = tuple(shocks), observed
        formulas = Formulas()
        equations = linearize(description, parameters, formulas)
        check_counts(equations, variables, self.shocks)
        scales = {
            name: formulas.one
            if sd is None
            else formulas.parameter(parameters.add(f"shocks[{name!r}]", sd))
            for name, sd in shocks.items()
        }
        try:
            layout = self._layout = lay_out(equations, variables, scales, formulas)
            self._processes = exogenous_autoregressions(equations, variables, formulas)
        except FormulaError as error:
            raise EquationError(str(error)) from None
        check_independence(equations, variables, formulas)
        parameters.warn_of_slips()

        n, self.lagged = layout.n_states, tuple(layout.lagged.tolist())
        self.design = pt.constant(np.eye(len(variables), n))
        self._check_batches(parameters.used | {"shock_cov": (shock_cov, 2)})
        values, loads = parameters.gather()
        self._fill = partial(fill, values, formulas.steps(loads))
        matrices = self._fill(layout.entries, layout.shape)
        self.solution = solve_equations(matrices, layout.lagged, layout.led, layout.order)
        continuation, margin = self.solution[:2]
        self.requirements = (Requirement(Determinacy(), (margin,)),)
        ends = np.cumsum([0, len(layout.lagged), len(layout.led), len(shocks), 1]).tolist()
        # Slicing comes first. PyTensor would move it there in some copies of the graph and not in
        # others, and then find the roots twice.
        parts = [continuation[..., start:end] for start, end in pairwise(ends)]
        past, self._carried, impact, constant = (
            pt.switch((margin > 0)[..., None, None], part, np.float64(np.nan))
            for part in (parts[0][..., :n, :], *parts[1:])
        )
        self._full_impact = impact if shock_cov is None else product(impact, cholesky(shock_cov))
        self.lags = product(past, pt.constant(np.eye(n)[layout.lagged]))
        self.impact = self._full_impact[..., :n, :]
        if layout.has_constants:
            self.intercept = self._with_expected_constants(constant)[..., :n, 0]
        self._check(unit_roots, parameters=(matrices, 2), shock_cov=(shock_cov, 2))

    def _with_expected_constants(self, constant: TensorVariable) -> TensorVariable:
        """Solve c = c₀ + Jc[led]. No root of J is 1, so this works for a drift too."""
        led = pt.constant(np.eye(self._layout.shape[0])[self._layout.led])
        multiplier = np.eye(len(self._layout.led)) - product(led, self._carried)
        return constant + product(self._carried, solve(multiplier, product(led, constant)))

    @cached_property
    def autoregressions(self) -> list[TensorVariable]:
        """The coefficients as the text states them, since the solution's exist only inside."""
        found = []
        for registers in self._processes:
            order = len(registers)
            entries = [(0, lag, register) for lag, register in enumerate(registers)]
            companion = self._fill(np.array(entries), (order, order)) + np.eye(order, k=-1)
            found += find_autoregressions(companion)
        return found

    @cached_property
    def foresight(self) -> tuple[TensorVariable, TensorVariable]:
        """J and R such that foreseen shocks add fₜ = Rεₜ + Jfₜ₊₁, whose first rows are states."""
        led = pt.constant(np.eye(self._layout.shape[0])[self._layout.led])
        return product(self._carried, led), self._full_impact

    def __repr__(self) -> str:
        head = f"Equations(variables={self.variables}, shocks={self.shocks}"
        head += ")" if self.observed == self.variables else f", observed={self.observed})"
        verdict, roots = self.solution.verdict, self.solution.roots
        if verdict.ndim or not all(isinstance(x, Constant) for x in graph_inputs([verdict])):
            return head
        verdict, roots = evaluate([verdict, roots])
        return f"{head}\n{describe(float(verdict), roots, len(self.lagged))}"


def _as_names(names: Any, what: str) -> tuple[str, ...]:
    """Check a list of names, or split a string of them as Dynare's ``var`` does."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if isinstance(names, set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(f"`{what}` must be a list of names, got {names!r}.")
    given = tuple(names)
    if not 0 < len(given) <= MAX_STATES:
        raise ValueError(f"`{what}` must list from 1 to {MAX_STATES:,} names, got {len(given):,}.")
    for position, name in enumerate(given):
        if not isinstance(name, str):
            raise TypeError(f"`{what}` must be a list of names, but holds {name!r}.")
        if not NAME.fullmatch(name):
            raise EquationError(
                f"{name!r} in `{what}` cannot stand in an equation. A name is a letter followed "
                "by letters, digits and underscores."
            )
        if name in given[:position]:
            raise EquationError(f"`{name}` is declared twice in `{what}`. Remove one of them.")
    return tuple(map(str, given))


def _as_deviations(shocks: Any, correlated: bool) -> dict[str, Any]:
    """Return each shock's standard deviation, or None where it is 1."""
    if not isinstance(shocks, Mapping | pd.Series):
        return dict.fromkeys(_as_names(shocks, "shocks"))
    if correlated:
        raise ValueError(
            "`shock_cov` holds the variances too. Pass `shocks` as a list of names with it."
        )
    names = _as_names(list(shocks.keys()), "shocks")
    for name in names:
        sd = as_tensor(shocks[name], f"shocks[{name!r}]")
        if isinstance(sd, Constant) and (sd.data < 0).any():
            raise ValueError(
                f"The standard deviation of `{name}` is negative. To turn a shock round, change "
                "its sign in the equation."
            )
    return {name: shocks[name] for name in names}


def from_equations(
    text: str,
    *,
    variables: Iterable[str],
    shocks: Iterable[str] | Mapping[str, Any],
    observed: Iterable[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    shock_cov: Any = None,
    model: pm.Model | None = None,
    unit_roots: int | None = None,
) -> Equations:
    """Solve linear equations with expectations, and return the system that they make.

    The notation is that of Dynare's ``model(linear)`` block and of IRIS. ``x(+1)`` or ``x{+1}`` is
    today's expectation of the next x, and ``x(-4)`` a lag. Unit roots, drifts, constants, static
    equations and lagged shocks are allowed. Where there is no stable solution, or more than one,
    every statistic is NaN. With plain numbers, printing the system shows its roots and says why.

    Parameters
    ----------
    text : str
        One equation for each variable, each ended by ``;``. Coefficients may use ``+ - * / ^``,
        ``exp``, ``log``, ``sqrt``, ``sin``, ``cos`` and ``abs``. ``# name = expression;`` defines
        a shorthand, and ``rho[0]`` is the first element of a vector parameter. Comments, tags and
        labels are skipped. The text is never executed.
    variables : list of str
        The variables, in the order in which statistics show them.
    shocks : list of str, or mapping from str to tensor_like
        The shocks, with a standard deviation of 1 or as given.
    observed : list of str, optional
        The variables that data must hold. By default all.
    parameters : mapping from str to tensor_like, optional
        Numbers or tensors for the other names in the text. Those not found here are looked up among
        the model's variables. Axes that the text does not index are a batch.
    shock_cov : tensor_like, optional
        Covariance of the shocks, in place of their standard deviations. Correlated shocks are
        orthogonalised by its lower Cholesky factor.
    model : pymc.Model, optional
        By default the model in the context, if there is one.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Returns
    -------
    Equations
        A system, for any statistic and for `likelihood`.

    Raises
    ------
    ValueError
        With the line and column, if the text is not a linear model of these variables.

    See Also
    --------
    is_determinate, scenario

    References
    ----------
    Blanchard and Kahn (1980), Econometrica 48(5). Klein (2000), Journal of Economic Dynamics and
    Control 24(10).

    Examples
    --------
    >>> asset = sysprior.from_equations(
    ...     "price = beta*price(+1) + dividend; dividend = 0.5*dividend(-1) + news;",
    ...     variables=["price", "dividend"],
    ...     shocks={"news": 3.0},
    ...     parameters={"beta": 0.8},
    ... )
    >>> sysprior.impulse_response(asset, 2, variable="price", shock="news").eval()
    array([5.  , 2.5 , 1.25])
    >>> print(asset)
    Equations(variables=('price', 'dividend'), shocks=('news',))
    Determinate: there is one stable solution.
    Roots inside the unit circle: 0.5
    Roots on the unit circle: none
    Roots outside the unit circle: 1.25
    Unit roots: 0
    """
    if not isinstance(text, str):
        raise TypeError(
            f"`text` must be a string of equations, got {type(text).__name__}. Read a file with "
            "`Path.read_text()`, and join a list of equations with ';'."
        )
    names, deviations = (
        _as_names(variables, "variables"),
        _as_deviations(shocks, shock_cov is not None),
    )
    values = Parameters(
        parameters, pm.Model.get_context(error_if_none=False) if model is None else model
    )
    seen: dict[str, str] = {}
    for what, group in (("variables", names), ("shocks", deviations), ("parameters", values.given)):
        for name in group:
            if seen.setdefault(name, what) != what:
                raise EquationError(
                    f"`{name}` is declared twice: in `{seen[name]}` and in `{what}`. Rename or "
                    "remove one of them."
                )
    measured = names if observed is None else _as_names(observed, "observed")
    for name in measured:
        if name not in names:
            nearest = nearest_name(name, names)
            guess = f"Did you mean `{nearest}`?" if nearest else f"They are {list(names)}."
            raise EquationError(f"`{name}` is in `observed` but not among the variables. {guess}")
    if shock_cov is not None:
        shock_cov = as_covariance(shock_cov, "shock_cov", "shock", tuple(deviations))
    description = read_equations(text, names, tuple(deviations), values.names)
    return Equations(description, deviations, measured, values, shock_cov, unit_roots)
