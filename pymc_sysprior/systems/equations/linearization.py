"""From the tree of each equation to a sum of terms: a coefficient times a variable at some date.

A sum is an expression's first order around some point. Its constant is the expression's value
there, and the coefficients are its derivatives, which the chain rule carries up the tree as
formulas.
"""

from typing import NamedTuple

from pymc_sysprior.kernels.runner import arithmetic as op
from pymc_sysprior.languages.description import Description, Node, needed
from pymc_sysprior.languages.expressions import written_out
from pymc_sysprior.languages.source import Token
from pymc_sysprior.systems.equations.formulas import FormulaError, Formulas
from pymc_sysprior.systems.equations.parameters import Parameters

# Each operation with its derivatives in its operands x and y, where f is its value. At a kink they
# are those that Dynare takes.
_RULES: dict[str, tuple] = {
    "^": (op.POWER, "y*x^(y - 1)", "f*log(x)"),
    "max": (op.MAXIMUM, "y < x", "x <= y"),
    "min": (op.MINIMUM, "x < y", "y <= x"),
    "atan2": (op.ARCTAN2, "y/(x*x + y*y)", "-x/(x*x + y*y)"),
    "<": (op.LESS, "0", "0"),
    "<=": (op.LESS_EQUAL, "0", "0"),
    "==": (op.EQUAL, "0", "0"),
    "exp": (op.EXP, "f"),
    "log": (op.LOG, "1/x"),
    "sqrt": (op.SQRT, "0.5/f"),
    "abs": (op.ABS, "sign(x)"),
    "sin": (op.SIN, "cos(x)"),
    "cos": (op.COS, "-sin(x)"),
    "tan": (op.TAN, "1 + f*f"),
    "tanh": (op.TANH, "1 - f*f"),
    "asin": (op.ARCSIN, "1/sqrt(1 - x*x)"),
    "acos": (op.ARCCOS, "-1/sqrt(1 - x*x)"),
    "erf": (op.ERF, "exp(-x*x)/sqrt(atan(1))"),
    "erfc": (op.ERFC, "-exp(-x*x)/sqrt(atan(1))"),
    "erfcinv": (op.ERFCINV, "-exp(f*f)*sqrt(atan(1))"),
}

# A variable or shock and its lead, which is negative for a lag.
Term = tuple[str, int]
CONSTANT: Term = ("", 0)
# The register of each term's coefficient.
Sum = dict[Term, int]


class Equation(NamedTuple):
    """A sum that equals zero, and the token at which it starts."""

    terms: Sum
    start: Token


class NotLinearError(Exception):
    """An expression cannot be expanded without a steady state."""


class Expansion:
    """Turns trees into sums.

    ``point`` holds the registers of each variable's value and of its derivative in the system's own
    variable, which may be its log. Without one the equations must be linear. A ``static`` expansion
    takes all dates to be the same.

    Attributes
    ----------
    assigned : dict
        The registers of parameters that the formulas of a steady state have set.
    hidden : dict
        The further variables that stand for past expectations and for shocks with a lead, each with
        its equation.
    """

    def __init__(
        self,
        description: Description,
        parameters: Parameters,
        formulas: Formulas,
        point: dict[str, tuple[int, int]] | None = None,
        assigned: dict[str, int] | None = None,
        static: bool = False,
    ) -> None:
        self.description, self.parameters, self.formulas = description, parameters, formulas
        self.point, self.static, self.assigned = point, static, assigned or {}
        self.hidden: dict[str, Equation] = {}
        self._hidden_names: dict[tuple, str] = {}
        self._definitions: dict[str, Sum] = {}
        self._shocks = frozenset(description.shocks)

    def equations(self) -> list[Equation]:
        """Return the description's equations as sums."""
        return [self._equation(self.sum(x.residual), x.start) for x in self.description.equations]

    def value(self, node: Node) -> int:
        """Return the register of a tree's value."""
        return self.sum(node)[CONSTANT]

    def sum(self, node: Node) -> Sum:
        """Return a new sum, which the caller may change."""
        chain = []
        while node.operands:
            chain.append(node)
            node = node.operands[0]
        try:
            total = self._leaf(node)
            for node in reversed(chain):
                self.formulas.count(1)
                total = self._apply(node, total, *map(self.sum, node.operands[1:]))
        except (FormulaError, IndexError) as error:
            raise node.token.error(str(error)) from None
        except RecursionError:
            raise node.token.error("Definitions are nested too deeply here.") from None
        return total

    def _leaf(self, node: Node) -> Sum:
        formulas, kind = self.formulas, node.kind
        if kind in ("number", "register"):
            return {CONSTANT: formulas.number(node.value) if kind == "number" else node.value}
        if kind == "definition":
            if node.value not in self._definitions:
                self._define(node.value)
            formulas.count(len(self._definitions[node.value]))
            return dict(self._definitions[node.value])
        name = node.value[0]
        if kind == "parameter":
            if name in self.assigned:
                return {CONSTANT: self.assigned[name]}
            return {CONSTANT: formulas.parameter(self.parameters.key(*node.value))}
        if kind == "shock":
            level = formulas.number(needed(self.description.starts.get(name, 0.0), name))
            return {CONSTANT: level} | ({} if self.static else {node.value: formulas.one})
        if self.point is not None and name not in self.point:
            raise FormulaError(f"`{name}` is used before its steady state is assigned.")
        value, slope = (formulas.zero, formulas.one) if self.point is None else self.point[name]
        term = (name, 0) if self.static else node.value
        return {CONSTANT: value} | ({} if slope == formulas.zero else {term: slope})

    def _define(self, name: str) -> None:
        """Expand a definition after those that it reads, of which there may be a long chain."""
        definitions, wanted, pending = self.description.definitions, {name}, [name]
        while pending:
            read = {
                x.value for x in definitions[pending.pop()].value.walk() if x.kind == "definition"
            }
            pending += read - wanted - self._definitions.keys()
            wanted.update(pending)
        for x in [name] if len(wanted) == 1 else [x for x in definitions if x in wanted]:
            self._definitions[x] = self.sum(definitions[x].value)

    def _apply(self, node: Node, *operands: Sum) -> Sum:
        formulas, kind, (left, right) = self.formulas, node.kind, (operands[0], operands[-1])
        apply, x, y = formulas.apply, left[CONSTANT], right[CONSTANT]
        if kind in ("+", "-"):
            for term, z in right.items():
                left[term] = apply(
                    op.ADD if kind == "+" else op.SUBTRACT, left.get(term, formulas.zero), z
                )
            return left
        if kind in ("shift", "expectation", "steady_state"):
            return left if self.static else self._over_time(node, left)
        varies = [len(z) > 1 for z in operands]
        is_linear = (
            not all(varies) if kind == "*" else not varies[1] if kind == "/" else not any(varies)
        )
        if self.point is None and not is_linear:
            raise NotLinearError
        if kind == "*":
            return self._chained(apply(op.MULTIPLY, x, y), (left, y), (right, x))
        if kind == "/":
            value = apply(op.DIVIDE, x, y)
            total = (
                self._chained(x, (left, formulas.one), (right, formulas.negative(value)))
                if varies[1]
                else left
            )
            return {term: apply(op.DIVIDE, z, y) for term, z in total.items()}
        if kind in (">", ">="):
            return self._apply(node._replace(kind=kind.replace(">", "<")), right, left)
        if kind in ("!=", "~="):
            return {CONSTANT: apply(op.SUBTRACT, formulas.one, apply(op.EQUAL, x, y))}
        operation, *rules = _RULES[kind]
        value = apply(operation, x, y)
        known = {
            k: Node("register", node.token, value=z)
            for k, z in zip("xyf", (x, y, value), strict=True)
        }
        parts = [(z, rule) for z, rule in zip(operands, rules, strict=True) if len(z) > 1]
        return self._chained(
            value, *((z, self.value(written_out(rule, node.token, **known))) for z, rule in parts)
        )

    def _chained(self, value: int, *parts: tuple[Sum, int]) -> Sum:
        """Return the sum with this value, from its operands and its derivative in each."""
        apply, total = self.formulas.apply, {CONSTANT: value}
        for operand, slope in parts:
            for term in (x for x in operand if x != CONSTANT):
                part = apply(op.MULTIPLY, operand[term], slope)
                total[term] = apply(op.ADD, total[term], part) if term in total else part
        return total

    def _over_time(self, node: Node, total: Sum) -> Sum:
        self.formulas.count(len(total))
        value = {CONSTANT: total.pop(CONSTANT)}
        if node.kind == "steady_state":
            if self.point is None and total:
                raise NotLinearError
            return value
        if node.kind == "shift" or not (node.value and total):
            return value | {(x, lead + node.value): z for (x, lead), z in total.items()}
        # What was expected k periods ago is the lag k of an expectation for k periods ahead.
        ahead = {(x, lead - node.value): z for (x, lead), z in total.items()}
        return value | {(self._hide(ahead, node.token), node.value): self.formulas.one}

    def _hide(self, total: Sum, token: Token) -> str:
        """Return the name of a further variable that equals a sum."""
        key = tuple(total.items())
        if key not in self._hidden_names:
            name = self._hidden_names[key] = f"hidden {len(self._hidden_names)}"
            self.hidden[name] = self._equation(
                total | {(name, 0): self.formulas.number(-1.0)}, token
            )
        return self._hidden_names[key]

    def _equation(self, total: Sum, start: Token) -> Equation:
        terms: Sum = {}
        for (name, lead), x in total.items():
            if x != self.formulas.zero:
                # A shock with a lead counts only if it is foreseen, and then it acts as a variable.
                is_ahead = lead > 0 and name in self._shocks
                terms[
                    self._hide({(name, 0): self.formulas.one}, start) if is_ahead else name, lead
                ] = x
        return Equation(terms, start)
