"""Whether equations can determine their variables, and their form with one lead and one lag."""

import graphlib
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from pymc_sysprior.exceptions import ModelWarning, warn
from pymc_sysprior.kernels.runner.arithmetic import DIVIDE, MULTIPLY
from pymc_sysprior.languages.source import EquationError, listing
from pymc_sysprior.systems.base import MAX_STATES
from pymc_sysprior.systems.equations.formulas import PRIME, Formulas
from pymc_sysprior.systems.equations.linearization import CONSTANT, Equation, Term


class Layout(NamedTuple):
    """The equations as `kernels.solve.pencil` stores them.

    Their variables are the declared ones, auxiliary ones for lags, and auxiliary ones for leads.
    The first two groups are the ``n_states`` states of the solved system.
    """

    entries: np.ndarray
    shape: tuple[int, int]
    lagged: np.ndarray
    led: np.ndarray
    order: np.ndarray
    n_states: int
    has_constants: bool


def check_counts(
    equations: list[Equation],
    hidden: dict[str, Equation],
    variables: tuple[str, ...],
    shocks: tuple[str, ...],
) -> None:
    """Refuse equations that are not one for each variable."""
    if not equations:
        raise EquationError("The text holds no equations. Write one for each variable.")
    declared = {*variables, *hidden}
    for equation in equations:
        if not any(name in declared for name, _ in equation.terms):
            raise equation.start.error(
                "This equation holds no variable. Give a parameter its value in `parameters`, or "
                "with `# name = expression;`.",
            )
    used = {name for equation in (*equations, *hidden.values()) for name, _ in equation.terms}
    absent = [name for name in variables if name not in used]
    unused = f"The variable {listing(absent)} appears in no equation. " if absent else ""
    count = f"equations: {len(equations)} for {len(variables)} variables. {unused}"
    if len(equations) > len(variables):
        raise equations[len(variables)].start.error(
            f"There are too many {count}Remove an equation, or declare another variable.",
        )
    if len(equations) < len(variables):
        raise equations[-1].start.error(
            f"This is the last equation, but there are too few {count}Add an equation, or remove "
            "a variable.",
        )
    if absent:
        raise equations[-1].start.error(
            f"This is the last equation. {unused}Use it in one, or remove it "
            "along with an equation.",
        )
    if idle := [name for name in shocks if name not in used]:
        warn(
            f"The shock {listing(idle)} appears in no equation, so it has no effect.", ModelWarning
        )


def blocks(pattern: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Split into blocks of rows and columns, each before those that it depends on."""
    rows = csgraph.maximum_bipartite_matching(scipy.sparse.csr_array(pattern), perm_type="row")
    if (rows < 0).any():
        return [(np.arange(len(pattern)),) * 2]
    count, labels = csgraph.connected_components(
        scipy.sparse.csr_array(pattern[rows]), connection="strong"
    )
    dependents: dict[int, set[int]] = {label: set() for label in range(count)}
    for user, used in labels[np.argwhere(pattern[rows])].tolist():
        if user != used:
            dependents[used].add(user)
    ordered = graphlib.TopologicalSorter(dependents).static_order()
    return [(rows[labels == label], np.flatnonzero(labels == label)) for label in ordered]


def echelon(rows: np.ndarray, width: int | None = None) -> np.ndarray:
    """Eliminate modulo `PRIME` in place; return each row's pivot in the first columns, or −1."""
    pivots = np.full(len(rows), -1)
    for i, row in enumerate(rows):
        used = np.flatnonzero(row)
        if used.size and used[0] < (width or len(row)):
            pivot = pivots[i] = used[0]
            below = i + 1 + np.flatnonzero(rows[i + 1 :, pivot])
            factors = rows[below, pivot] * pow(int(row[pivot]), -1, PRIME) % PRIME
            changed = np.ix_(below, used)
            rows[changed] = (rows[changed] - np.outer(factors, row[used])) % PRIME
    return pivots


def _dependent_rows(matrix: np.ndarray) -> np.ndarray:
    """Return rows of which a combination vanishes modulo `PRIME`."""
    n = len(matrix)
    rows = np.hstack([matrix, np.eye(n, dtype=np.int64)])
    return np.flatnonzero(rows[echelon(rows, n) < 0, n:][:1])


def check_independence(
    equations: list[Equation], variables: tuple[str, ...], formulas: Formulas
) -> None:
    """Refuse equations that follow from each other whatever the parameters are."""
    rng, columns = np.random.default_rng(0), {name: i for i, name in enumerate(variables)}
    # A second round makes the chance of a false alarm negligible.
    for _ in range(2):
        # A lead multiplies by z, which is one more unknown.
        values, z = formulas.residues(rng, {}), int(rng.integers(2, PRIME))
        matrix = np.zeros((len(columns),) * 2, np.int64)
        for row, equation in zip(matrix, equations, strict=True):
            for (name, shift), register in equation.terms.items():
                if name in columns:
                    row[columns[name]] += values[register] * pow(z, shift, PRIME) % PRIME
        matrix %= PRIME
        found = (rows[_dependent_rows(matrix[np.ix_(rows, x)])] for rows, x in blocks(matrix != 0))
        dependent = sorted(next((rows for rows in found if rows.size), []))
        if not dependent:
            return
    lines = list(dict.fromkeys(equations[i].start.line for i in dependent))
    raise equations[dependent[-1]].start.error(
        f"The equations in line{'s' * (len(lines) > 1)} {listing(lines, '')} are dependent: one "
        "repeats or contradicts what the others say, so they leave a variable undetermined. "
        "Replace one of them.",
    )


def exogenous_autoregressions(
    equations: list[Equation], variables: tuple[str, ...], formulas: Formulas
) -> list[list[int]]:
    """Return the registers of φ₁ … φₚ of each equation in just one variable, its lags and shocks.

    An AR(1) is left out: a prior bounds it, and a large model has many.
    """
    found, declared = [], set(variables)
    for equation in equations:
        terms = {key: value for key, value in equation.terms.items() if key[0] in declared}
        shifts = {shift: value for (_, shift), value in terms.items()}
        single = len({name for name, _ in terms}) == 1
        if single and max(shifts) == 0 and min(shifts) < -1 and shifts[0] != formulas.zero:
            divisor = formulas.negative(shifts[0])
            lags = (shifts.get(-k, formulas.zero) for k in range(1, 1 - min(shifts)))
            found.append([formulas.apply(DIVIDE, lag, divisor) for lag in lags])
    return found


def lay_out(
    equations: list[Equation],
    variables: tuple[str, ...],
    scales: dict[str, int],
    formulas: Formulas,
) -> Layout:
    """Add auxiliary variables for long leads and lags. ``scales`` has each shock's register.

    The auxiliary variable (x, k) is x(k), so x(k + 1) is its lead and x(k − 1) its lag.
    """
    lags: dict[str, int] = {}
    leads: dict[str, int] = {}
    for name, shift in (term for equation in equations for term in equation.terms):
        lags[name], leads[name] = max(lags.get(name, 0), -shift), max(leads.get(name, 0), shift)
    size = len(variables) + sum(max(x - 1, 0) for x in (*lags.values(), *leads.values()))
    if size > MAX_STATES:
        raise EquationError(
            f"With one for each further lead and lag, the equations have {size:,} variables; the "
            f"limit is {MAX_STATES:,}."
        )
    past = [(x, -k) for x in (*variables, *scales) for k in range(x not in scales, lags.get(x, 0))]
    future = [(x, k) for x in variables for k in range(1, leads[x])]
    slots = {x: i for i, x in enumerate([*((x, 0) for x in variables), *past, *future])}

    def place(term: Term) -> tuple[str, int]:
        """Return the matrix in which a term stands, and its variable or shock."""
        name, shift = term
        if term == CONSTANT:
            return "k", 0
        if shift == 0:
            return ("D", list(scales).index(name)) if name in scales else ("B", slots[term])
        return ("A", slots[name, shift - 1]) if shift > 0 else ("C", slots[name, shift + 1])

    rows = [{place(term): x for term, x in equation.terms.items()} for equation in equations]
    minus_one = formulas.number(-1.0)
    rows += [{("B", slots[x]): formulas.one, place(x): minus_one} for x in (*past, *future)]
    # The solver needs a lag and a lead. One with no coefficient only adds a root at 0 or infinity.
    lagged, led = (sorted({i for row in rows for x, i in row if x == m} or {0}) for m in "CA")
    has_constants = any(("k", 0) in row for row in rows)
    n, sizes = len(slots), list(scales.values())
    parts = {
        "B": range(n),
        "C": lagged,
        "A": led,
        "D": range(len(scales)),
        "k": range(has_constants),
    }
    columns = {x: j for j, x in enumerate((m, i) for m, part in parts.items() for i in part)}
    entries, pattern = [], np.zeros((n, n), bool)
    for number, row in enumerate(rows):
        for (matrix, i), register in row.items():
            if matrix == "D":
                register = formulas.apply(MULTIPLY, register, sizes[i])
            elif matrix != "k":
                pattern[number, i] = True
            entries.append((number, columns[matrix, i], register))
    order = np.concatenate([block for _, block in blocks(pattern)])
    arrays = np.array(lagged), np.array(led), order
    return Layout(np.array(entries), (n, len(columns)), *arrays, n - len(future), has_constants)
