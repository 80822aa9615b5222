"""From the tree of each equation to a sum of terms: a coefficient times a variable at some date."""

from typing import NamedTuple

from pymc_sysprior.kernels import formulas as op
from pymc_sysprior.languages.description import Description, Node
from pymc_sysprior.languages.source import Token
from pymc_sysprior.systems.equations.formulas import FormulaError, Formulas
from pymc_sysprior.systems.equations.parameters import Parameters

_OPERATIONS = {
    "+": op.ADD, "-": op.SUBTRACT, "*": op.MULTIPLY, "/": op.DIVIDE, "^": op.POWER, "exp": op.EXP,
    "log": op.LOG, "sqrt": op.SQRT, "sin": op.SIN, "cos": op.COS, "abs": op.ABS,
}  # fmt: skip
_NOT_LINEAR = "Equations must be linear in the variables and shocks; else use gEconpy or Dynare."

# A variable or shock and its lead, which is negative for a lag.
Term = tuple[str, int]
CONSTANT: Term = ("", 0)
# The register of each term's coefficient.
Sum = dict[Term, int]


class Equation(NamedTuple):
    """A sum that equals zero, and the token at which it starts."""

    terms: Sum
    start: Token


def linearize(
    description: Description, parameters: Parameters, formulas: Formulas
) -> list[Equation]:
    """Return the equations as sums, and add their coefficients to ``formulas``."""
    expansion = _Expansion(description, parameters, formulas)
    sums = [(expansion.sum(x.residual), x.start) for x in description.equations]
    return [Equation({k: x for k, x in y.items() if x != formulas.zero}, at) for y, at in sums]


class _Expansion:
    def __init__(
        self, description: Description, parameters: Parameters, formulas: Formulas
    ) -> None:
        self.shocks, self.parameters, self.formulas = description.shocks, parameters, formulas
        self.definitions: dict[str, Sum] = {}
        for name, definition in description.definitions.items():
            parameters.check_definition(definition.name)
            self.definitions[name] = self.sum(definition.value)

    def sum(self, node: Node) -> Sum:
        """Return a new sum, which the caller may change."""
        chain = []
        while node.operands:
            chain.append(node)
            node = node.operands[0]
        try:
            total = self._leaf(node)
            for node in reversed(chain):
                total = self._apply(node, total, *map(self.sum, node.operands[1:]))
        except (FormulaError, IndexError) as error:
            raise node.token.error(str(error)) from None
        return total

    def _leaf(self, node: Node) -> Sum:
        formulas = self.formulas
        if node.kind == "number":
            return {CONSTANT: formulas.number(node.value)}
        if node.kind == "parameter":
            return {CONSTANT: formulas.parameter(self.parameters.key(*node.value))}
        if node.kind == "definition":
            formulas.count(len(self.definitions[node.value]))
            return dict(self.definitions[node.value])
        return {node.value: formulas.one}

    def _apply(self, node: Node, total: Sum, right: Sum | None = None) -> Sum:
        apply, operation = self.formulas.apply, _OPERATIONS[node.kind]
        if right is None:
            return {CONSTANT: apply(operation, self._constant(total, f"takes `{node.kind}` of"))}
        if node.kind in "+-":
            for term, x in right.items():
                total[term] = apply(operation, total.get(term, self.formulas.zero), x)
            return total
        if node.kind == "^":
            operands = (self._constant(x, "is a power with") for x in (total, right))
            return {CONSTANT: apply(operation, *operands)}
        if node.kind == "*" and (second := _variable_in(right)):
            if first := _variable_in(total):
                raise FormulaError(
                    f"This is a product of two variables, `{first}` and `{second}`. {_NOT_LINEAR}"
                )
            total, right = right, total
        factor = self._constant(right, "divides by")
        return {term: apply(operation, x, factor) for term, x in total.items()}

    def _constant(self, terms: Sum, problem: str) -> int:
        if name := _variable_in(terms):
            kind = "shock" if name in self.shocks else "variable"
            raise FormulaError(f"This {problem} the {kind} `{name}`. {_NOT_LINEAR}")
        return terms[CONSTANT]


def _variable_in(terms: Sum) -> str | None:
    """Return the name of a variable or shock in a sum, if there is one."""
    return next((name for name, _ in terms if name), None)
