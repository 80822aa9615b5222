"""What every language is read into: names, and equations as trees."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pymc_sysprior.languages.source import Token


class Node(NamedTuple):
    """A part of an expression, with the token at which an error about it points.

    ==========================  ====================================================
    ``kind``                    ``value``
    ==========================  ====================================================
    "number"                    The number.
    "variable", "shock"         The name and its lead, which is negative for a lag.
    "parameter"                 The name and its indices.
    "definition"                The name.
    An operator or a function   None. It applies to the ``operands``.
    ==========================  ====================================================

    A long sum or product leans to the left. Follow it with a loop, as it is too deep for recursion.
    """

    kind: str
    token: Token
    operands: tuple["Node", ...] = ()
    value: Any = None


class Equation(NamedTuple):
    """An expression that equals zero, and the token at which it starts."""

    residual: Node
    start: Token


class Assignment(NamedTuple):
    """``name = value``."""

    name: Token
    value: Node


@dataclass
class Description:
    """A model as its text states it. A definition uses only those before it."""

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    definitions: dict[str, Assignment] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
