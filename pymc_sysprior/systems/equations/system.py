"""The solved system of a model's description."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.formulas import run
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.runner.arithmetic import ADD, MULTIPLY
from pymc_sysprior.kernels.solve.expectations import solve_equations
from pymc_sysprior.languages.description import Description
from pymc_sysprior.languages.source import EquationError, listing
from pymc_sysprior.marks import Requirement
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations.determinacy import Determinacy, LocalDeterminacy, describe
from pymc_sysprior.systems.equations.formulas import FormulaError, Formulas
from pymc_sysprior.systems.equations.layout import (
    check_counts,
    check_independence,
    exogenous_autoregressions,
    lay_out,
)
from pymc_sysprior.systems.equations.linearization import Expansion, NotLinearError
from pymc_sysprior.systems.equations.parameters import Parameters
from pymc_sysprior.systems.equations.steady_state import SteadyState
from pymc_sysprior.systems.structure import find_autoregressions


class Equations(System):
    """What `from_equations`, `from_dynare` and `from_iris` return.

    Its state is the variables, followed by past expectations and further lags. If the model has
    been linearised, the state is the deviation from the steady state, which is ``obs_intercept``.

    Attributes
    ----------
    description : Description
        The model as its text states it.
    lagged : tuple of int
        The states that appear with a lag. All other columns of the transition matrix are zero.
    solution : Solution
        The solver's results, which all statistics share.
    separate_impact : TensorVariable
        ``impact`` as it would be if the shocks were not correlated.
    sizes : TensorVariable
        The shocks' standard deviations.
    """

    sizes: Any

    def __init__(
        self,
        description: Description,
        parameters: Parameters,
        shock_cov: TensorVariable | None = None,
        unit_roots: int | None = None,
    ) -> None:
        self.description, self.shocks = description, description.shocks
        self.variables = self.states = description.variables
        self._observed = description.observed or None
        self.long_names, self.tex_names = description.long_names, description.tex_names
        for definition in description.definitions.values():
            parameters.check_definition(definition.name)
        try:
            matrices = self._coefficients(parameters, shock_cov)
        except FormulaError as error:
            raise EquationError(str(error)) from None
        layout = self._layout
        n, self.lagged = layout.n_states, tuple(layout.lagged.tolist())
        self.design = pt.constant(np.eye(len(self.variables), n))
        self.obs_intercept, self.obs_trend, self.obs_cov, self.sizes = map(
            self.part, ("levels", "trends", "noise", "sizes")
        )
        shock_cov = self.part("correlations") if shock_cov is None else shock_cov
        self.solution = solve_equations(matrices, layout.lagged, layout.led, layout.order)
        continuation, margin = self.solution[:2]
        # Correlations that are estimated one by one need not fit together.
        for cov in (shock_cov, self.obs_cov) if description.correlations else ():
            if cov is not None:
                margin = pt.switch(pt.isnan(cholesky(cov)[..., 0, 0]), np.float64(np.nan), margin)
        condition = LocalDeterminacy() if self._is_linearised else Determinacy()
        self.requirements = (Requirement(condition, (margin,)),)
        ends = np.cumsum([0, len(layout.lagged), len(layout.led), len(self.shocks), 1]).tolist()
        # Slicing comes first. PyTensor would move it there in some copies of the graph and not in
        # others, and then find the roots twice.
        parts = [continuation[..., start:end] for start, end in pairwise(ends)]
        past, self._carried, impact, constant = (
            pt.switch((margin > 0)[..., None, None], part, np.float64(np.nan))
            for part in (parts[0][..., :n, :], *parts[1:])
        )
        self._full_impact = impact if shock_cov is None else product(impact, cholesky(shock_cov))
        self.lags = product(past, pt.constant(np.eye(n)[layout.lagged]))
        self.impact, self.separate_impact = self._full_impact[..., :n, :], impact[..., :n, :]
        if layout.has_constants:
            self.intercept = self._with_expected_constants(constant)[..., :n, 0]
        self._check(unit_roots, parameters=(matrices, 2), shock_cov=(shock_cov, 2))

    def _coefficients(
        self, parameters: Parameters, shock_cov: TensorVariable | None
    ) -> TensorVariable:
        """Lay out the equations, and return their matrix. All other formulas go into `part`."""
        description, formulas = self.description, Formulas()
        expansion, steady = Expansion(description, parameters, formulas), None
        try:
            if description.steady_state or description.logged or description.in_deviations:
                raise NotLinearError
            equations = expansion.equations()
            if any(x.steady for x in description.equations):
                description.notes.append(
                    "The equations are linear, so their forms for the steady state are not needed."
                )
        except NotLinearError:
            steady = SteadyState(description, parameters, formulas)
            expansion, equations = steady.expansion, steady.equations
        check_counts(equations, expansion.hidden, self.variables, self.shocks)
        variables, equations = (
            (*self.variables, *expansion.hidden),
            [*equations, *expansion.hidden.values()],
        )
        sizes = dict.fromkeys(self.shocks, formulas.one) | {
            k: expansion.value(x) for k, x in description.sizes.items()
        }
        self._layout = lay_out(equations, variables, {x: sizes[x] for x in self.shocks}, formulas)
        parts = _observations(description, expansion, sizes, steady.levels if steady else None)
        self._processes = exogenous_autoregressions(equations, variables, formulas)
        parts |= {f"process {i}": np.array([x]) for i, x in enumerate(self._processes)}
        check_independence(equations, variables, formulas)
        blocks = steady.search(parameters.gather()[2]) if steady else []
        parameters.warn_of_slips()
        self._check_batches(parameters.used | {"shock_cov": (shock_cov, 2)})

        values, positions, numbers = parameters.gather()
        listed = [x[0] for block in blocks for x in block.unknowns]
        listed += [*{x for part in parts.values() for x in part.ravel().tolist()}, formulas.one]
        misses = steady.misses if steady else [formulas.zero]
        numbers |= steady.starts if steady else {}
        program = formulas.program(positions, numbers, blocks, self._layout.entries, listed, misses)
        shapes = [self._layout.shape, (1, len(listed)), (1, len(misses))]
        matrices, row, missed = run(values, program, shapes)
        place = np.vectorize({x: i for i, x in enumerate(listed)}.get)
        self._listed, self._parts = row[..., 0, :], {k: place(x) for k, x in parts.items()}
        self._is_linearised = steady is not None
        # In a nonlinear model a kink is nearly always a bound that its steady state is clear of.
        entries, layout = self._layout.entries, self._layout
        width = layout.shape[0] + len(layout.lagged) + len(layout.led)
        read = entries[entries[:, 1] < width, 2].tolist()
        self._has_kink = steady is None and formulas.has_kink(read, positions)
        if steady:
            steady.check(self._listed[..., -1], missed)
        return matrices

    def part(self, name: str) -> TensorVariable | None:
        """Return an array that is computed along with the coefficients, if the model has it."""
        return self._listed[..., self._parts[name]] if name in self._parts else None

    def _with_expected_constants(self, constant: TensorVariable) -> TensorVariable:
        """Solve c = c₀ + Jc[led]. No root of J is 1, so this works for a drift too."""
        led = pt.constant(np.eye(self._layout.shape[0])[self._layout.led])
        multiplier = np.eye(len(self._layout.led)) - product(led, self._carried)
        return constant + product(self._carried, solve(multiplier, product(led, constant)))

    @cached_property
    def autoregressions(self) -> list[TensorVariable]:
        """The coefficients as the text states them, since the solution's exist only inside."""
        found = []
        for i, registers in enumerate(self._processes):
            order, phi = len(registers), self.part(f"process {i}")
            found += find_autoregressions(
                product(pt.constant(np.eye(order, 1)), phi) + np.eye(order, k=-1)
            )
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

    def __str__(self) -> str:
        logged = self.description.logged
        in_logs = [f"In logs: {'all variables' if logged == self.variables else listing(logged)}."]
        return "\n".join([super().__str__(), *in_logs * bool(logged), *self.description.notes])


def _observations(
    description: Description, expansion: Expansion, sizes: dict[str, int], levels: list[int] | None
) -> dict[str, np.ndarray]:
    """Return the registers of what is added to the variables, and of the shocks' distribution."""
    formulas, variables, shocks = expansion.formulas, description.variables, description.shocks
    apply, zero = formulas.apply, formulas.zero
    offsets, trends = (
        [expansion.value(trees[x]) if x in trees else zero for x in variables]
        for trees in (description.offsets, description.trends)
    )
    parts = {"sizes": np.array([sizes[x] for x in shocks])}
    if levels or description.offsets:
        parts["levels"] = np.array(
            [apply(ADD, *x) for x in zip(levels or [zero] * len(offsets), offsets, strict=True)]
        )
    if description.trends:
        parts["trends"] = np.array(trends)
    pairs = {k: expansion.value(x) for k, x in description.correlations.items()}
    if any(a in shocks for a, _ in pairs):
        pairs |= {(x, x): formulas.one for x in shocks}
        parts["correlations"] = np.array(
            [[pairs.get((a, b), pairs.get((b, a), zero)) for b in shocks] for a in shocks]
        )
    if noisy := {x: i for i, x in enumerate(variables) if x in sizes}:
        noise = parts["noise"] = np.full((len(variables),) * 2, zero)
        for a, b in ((a, b) for a in noisy for b in noisy):
            correlation = formulas.one if a == b else pairs.get((a, b), pairs.get((b, a), zero))
            noise[noisy[a], noisy[b]] = apply(
                MULTIPLY, correlation, apply(MULTIPLY, *sorted((sizes[a], sizes[b])))
            )
    return parts
