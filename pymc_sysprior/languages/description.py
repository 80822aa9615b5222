"""What every language is read into: names, and equations as trees."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pymc_sysprior.languages.source import EquationError, Token


class Node(NamedTuple):
    """A part of an expression, with the token at which an error about it points.

    ==========================  ====================================================
    ``kind``                    ``value``
    ==========================  ====================================================
    "number"                    The number.
    "variable", "shock"         The name and its lead, which is negative for a lag.
    "parameter"                 The name and its indices.
    "definition"                The name.
    "shift"                     The lead that its operand is given.
    "expectation"               The date, zero or less, at which its operand is expected.
    "steady_state"              None. It is the steady state of its operand.
    An operator or a function   None. It applies to the ``operands``.
    ==========================  ====================================================

    A long sum or product leans to the left. Follow it with a loop, as it is too deep for recursion.
    """

    kind: str
    token: Token
    operands: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, each once."""
        pending, seen = [self], set()
        while pending:
            if id(node := pending.pop()) not in seen:
                seen.add(id(node))
                pending += node.operands
                yield node


def parameter(name: str, token: Token) -> Node:
    """Return the node of a scalar parameter."""
    return Node("parameter", token, value=(name, ()))


class Equation(NamedTuple):
    """An expression that equals zero, its first token, and any other form for the steady state."""

    residual: Node
    start: Token
    steady: Node | None = None
    label: str = ""

    @property
    def place(self) -> str:
        """The equation's file and line, and any label."""
        return self.start.place + f" ({self.label})" * bool(self.label)


class Assignment(NamedTuple):
    """``name = value``."""

    name: Token
    value: Node


# A number from a file, or the reason why it is not known. That matters only if it is needed.
Value = float | EquationError


def needed(value: Value, name: str) -> float:
    """Return a name's value, or raise the error that stands for it."""
    if isinstance(value, EquationError):
        raise EquationError(f"{value}\nThe model needs `{name}`. Pass its value in `parameters`.")
    return value


class Prior(NamedTuple):
    """A parameter's prior by its family and moments, with NaN for what a file leaves open.

    ``start`` and ``end`` move the family's support. ``lower`` and ``upper`` cut it, and so does the
    probability ``tail`` at either end.
    """

    token: Token
    family: str
    initial: float
    lower: float
    upper: float
    mean: float
    sd: float
    start: float
    end: float
    tail: float = 1e-10


class Restriction(NamedTuple):
    """Bounds that a "response", "relative response" or "moment" meets at one of some periods."""

    kind: str
    names: tuple[str, str]
    periods: range
    lower: float
    upper: float


class DataFile(NamedTuple):
    """The options with which a file reads its data, and the folder in which it looks for them."""

    options: dict[str, str]
    folder: Path
    token: Token


@dataclass
class Description:
    """A model as its text states it.

    Attributes
    ----------
    definitions : dict
        Shorthands in the equations. Each uses only those before it.
    steady_state : list of Assignment
        Formulas for the variables' steady state, and for parameters that follow from it.
    starts : dict
        The steady state of shocks, and that of variables as far as the formulas leave it open. With
        no formulas, these are where the search starts.
    values : dict
        The parameters, where neither the user nor the PyMC model has them.
    sizes, correlations : dict
        The standard deviations of shocks, and by variable those of measurement errors, and the
        correlations of pairs of either.
    offsets, trends : dict
        By variable, what is added to its observation, and added again at each date.
    logged : tuple of str
        The variables that the system holds in logs.
    in_deviations : bool
        Whether even linear equations are to be solved in deviations from their steady state.
    checked : bool
        Whether formulas for the steady state must solve the equations.
    advice : str
        What may be wrong in this language if no steady state is found.
    accepted : set of str
        Further names that the file took from the user's parameters.
    notes : list of str
        What was left out or assumed.
    """

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    observed: tuple[str, ...] = ()
    definitions: dict[str, Assignment] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    steady_state: list[Assignment] = field(default_factory=list)
    starts: dict[str, Value] = field(default_factory=dict)
    values: dict[str, Value] = field(default_factory=dict)
    sizes: dict[str, Node] = field(default_factory=dict)
    correlations: dict[tuple[str, str], Node] = field(default_factory=dict)
    offsets: dict[str, Node] = field(default_factory=dict)
    trends: dict[str, Node] = field(default_factory=dict)
    logged: tuple[str, ...] = ()
    in_deviations: bool = False
    checked: bool = True
    priors: dict[str, Prior] = field(default_factory=dict)
    restrictions: list[Restriction] = field(default_factory=list)
    data: DataFile | None = None
    long_names: dict[str, str] = field(default_factory=dict)
    tex_names: dict[str, str] = field(default_factory=dict)
    accepted: set[str] = field(default_factory=set)
    advice: str = ""
    notes: list[str] = field(default_factory=list)
