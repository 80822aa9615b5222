"""The point around which equations are linearised: by formulas, and for the rest by a search."""

import math

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.dependence import free_inputs, generic_values
from pymc_sysprior._compat.models import is_random
from pymc_sysprior.kernels.formulas import TOLERANCE
from pymc_sysprior.kernels.runner import arithmetic as op
from pymc_sysprior.languages.description import Description, Node, needed
from pymc_sysprior.languages.source import EquationError, listing
from pymc_sysprior.systems.equations.formulas import PRIME, Block, FormulaError, Formulas
from pymc_sysprior.systems.equations.layout import blocks, echelon
from pymc_sysprior.systems.equations.linearization import CONSTANT, Expansion
from pymc_sysprior.systems.equations.parameters import Parameters

# Where a search from 0 or 1 fails, as at log(x) or at 1/(1 − x), it starts again from these.
_OTHER_STARTS = (1.0, 0.3)
# How many equations an error lists.
_LISTED = 5


class SteadyState:
    """The formulas for a steady state, and the equations in deviations from it.

    Attributes
    ----------
    expansion : Expansion
        Expands trees around it.
    equations : list of Equation
        The first order of the description's equations, which has no constants.
    levels : list of int
        The register of each variable, or of its log.
    misses : list of int
        Registers that must be near zero: each equation's residual, and then whether each variable
        that is held in logs fails to be positive.
    """

    def __init__(
        self, description: Description, parameters: Parameters, formulas: Formulas
    ) -> None:
        self._description, self._parameters, self._formulas = description, parameters, formulas
        point: dict[str, tuple[int, int]] = {}
        static = self._static = Expansion(description, parameters, formulas, point, static=True)
        variables, logged, zero = description.variables, set(description.logged), formulas.zero
        for token, tree in description.steady_state:
            if token.text in variables:
                point[token.text] = static.value(tree), zero
            else:
                static.assigned[token.text] = static.value(tree)
        self._unknowns = {x: formulas.parameter((x, "start")) for x in variables if x not in point}
        self.starts: dict = {(x, "start"): self._start(x, x in logged) for x in self._unknowns}
        for name, x in self._unknowns.items():
            point[name] = (formulas.apply(op.EXP, x),) * 2 if name in logged else (x, formulas.one)
        self.levels = [self._unknowns.get(x) or self._level(x, point[x][0]) for x in variables]
        moving = {k: (x, x if k in logged else formulas.one) for k, (x, _) in point.items()}
        self.expansion = Expansion(description, parameters, formulas, moving, static.assigned)
        self.equations = self.expansion.equations()
        self._is_as_written = not parameters.used
        self._is_checked = description.checked or not description.steady_state
        self.misses = [zero] * len(self.equations)
        for i, (equation, stated) in enumerate(
            zip(self.equations, description.equations, strict=True)
        ):
            equation.terms.pop(CONSTANT, None)
            for tree in filter(None, (stated.residual, stated.steady) if self._is_checked else ()):
                self.misses[i] = formulas.apply(op.ADD, self.misses[i], self._miss(tree))
        self.misses += [
            formulas.apply(op.LESS_EQUAL, point[x][0], zero) for x in description.logged
        ]

    def _start(self, name: str, is_logged: bool) -> float:
        start = needed(self._description.starts.get(name, 1.0), name)
        return start if not is_logged else math.log(start) if start > 0 else 0.0

    def _level(self, name: str, value: int) -> int:
        try:
            return (
                self._formulas.apply(op.LOG, value) if name in self._description.logged else value
            )
        except FormulaError:
            raise _not_positive([name], "") from None

    def _miss(self, residual: Node) -> int:
        """Return the size of a residual, relative to its left side if that is large."""
        apply, value = self._formulas.apply, self._static.value
        size = apply(op.ABS, value(residual.operands[0] if residual.kind == "-" else residual))
        return apply(
            op.DIVIDE, apply(op.ABS, value(residual)), apply(op.ADD, self._formulas.one, size)
        )

    def search(self, numbers: dict) -> list[Block]:
        """Arrange the variables that have no formula in blocks, given the fixed parameters.

        Beside a unit root the equations leave some variables open. Those keep their starting
        values, and as many equations are only checked. As in Dynare, all do if they solve the file
        as it is.
        """
        description = self._description
        if not (self._unknowns and self._is_checked):
            description.notes += ["The steady state is not checked."] * (not self._is_checked)
            return []
        # The last columns are the ones left open, so they are the states that have a start.
        lagged = {name for x in self.equations for name, lead in x.terms if lead < 0}
        names = sorted(self._unknowns, key=lambda x: (x in lagged, self.starts[x, "start"] != 0))
        columns = {(name, 0): j for j, name in enumerate(names)}
        sums = [self._static.sum(x.steady or x.residual) for x in description.equations]
        slopes = [{columns[k]: x for k, x in y.items() if k != CONSTANT} for y in sums]
        residues = self._formulas.residues(np.random.default_rng(0), numbers)
        matrix = np.zeros((len(sums), len(names)), np.int64)
        for row, entries in zip(matrix, slopes, strict=True):
            row[list(entries)] = [residues[x] % PRIME for x in entries.values()]
        pivots = echelon(matrix.copy())
        rows = np.flatnonzero(pivots >= 0)
        solved = pivots[rows]
        if left_open := [x for j, x in enumerate(names) if j not in solved]:
            description.notes.append(
                f"The equations leave the steady state of {listing(left_open)} at its starting "
                "value."
            )
            # Where it is not unique, a search could move far from starting values that are rounded.
            residuals = self._formulas.evaluate(numbers | self.starts)[[x[CONSTANT] for x in sums]]
            if self._is_as_written and np.abs(residuals).max() < TOLERANCE / 2:
                return []
        # A slope that vanishes only by the fixed parameters still ties the order of the steps.
        pattern = np.zeros(matrix.shape, bool)
        for row, entries in zip(pattern, slopes, strict=True):
            row[list(entries)] = True
        found = []
        for own_rows, own_columns in (
            blocks(pattern[np.ix_(rows, solved)])[::-1] if rows.size else ()
        ):
            equations, places = (
                rows[own_rows].tolist(),
                {j: i for i, j in enumerate(solved[own_columns].tolist())},
            )
            unknowns = []
            for j, row in zip(places, equations, strict=True):
                start = self.starts[names[j], "start"]
                others = [x if start in (0, 1) else start for x in _OTHER_STARTS]
                unknowns.append(
                    (self._unknowns[names[j]], sums[row][CONSTANT], row, start, *others)
                )
            jacobian = [
                (i, places[j], x)
                for i, row in enumerate(equations)
                for j, x in slopes[row].items()
                if j in places
            ]
            found.append(Block(unknowns, jacobian))
        return found

    def check(self, found: TensorVariable, misses: TensorVariable) -> None:
        """Raise if ``found`` is NaN at the given parameters, or wherever their priors are tried."""
        sources = free_inputs([found])
        if any(not is_random(x) and not hasattr(x, "get_value") for x in sources):
            return
        if generic_values([found], (0.05,), where=lambda x: bool(np.isfinite(x[0]).any())):
            return
        description, points = self._description, generic_values([misses], (0.0,))
        if not points:
            return
        sizes = np.abs(points[0][0].reshape(-1, len(self.misses))[0])
        count, where = (
            len(self.equations),
            " near the priors' centres" * any(map(is_random, sources)),
        )
        if negative := [
            x for x, size in zip(description.logged, sizes[count:], strict=True) if size == 1
        ]:
            raise _not_positive(negative, where)
        order = np.argsort(-np.nan_to_num(sizes[:count], nan=np.inf), kind="stable")[:_LISTED]
        least = min(TOLERANCE, sizes[order[0]] / 1000)
        lines = [
            f"    {sizes[i]:<9.3g} in {description.equations[i].place}"
            for i in order
            if not sizes[i] < least
        ]
        problem = (
            f"No steady state was found{where}. Check the parameters, or start nearer to it."
            if self._unknowns
            else f"The formulas for the steady state do not solve the equations{where}. Correct "
            "them."
        )
        raise EquationError(
            "\n".join(
                [f"{problem} {description.advice}".strip(), "The largest residuals are", *lines]
            )
        )


def _not_positive(names: list[str], where: str) -> EquationError:
    return EquationError(
        f"The steady state of {listing(names)} is not positive{where}, so it has no log. Correct "
        "it, or pass `loglinear=False`."
    )
