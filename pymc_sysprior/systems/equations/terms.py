"""Reading each equation as a sum of terms, each a coefficient times a variable at some date."""

import ast
import math
from typing import NamedTuple

from pymc_sysprior.kernels import formulas as op
from pymc_sysprior.systems.equations.formulas import FormulaError, Formulas
from pymc_sysprior.systems.equations.parameters import Parameters, nearest_name
from pymc_sysprior.systems.equations.statements import ELSEWHERE, Source, Statement, Token
from pymc_sysprior.systems.equations.syntax import MAX_NESTING, Tree

# A century of quarters. Each period of lead or lag is one more variable for the solver.
MAX_SHIFT = 400

_FUNCTIONS = {
    "exp": op.EXP, "log": op.LOG, "ln": op.LOG, "sqrt": op.SQRT, "sin": op.SIN, "cos": op.COS,
    "abs": op.ABS,
}  # fmt: skip
_NOT_LINEAR = f"Equations must be linear in the variables and shocks; for others use {ELSEWHERE}."

# A variable or shock and its lead, which is negative for a lag.
Term = tuple[str, int]
CONSTANT: Term = ("", 0)
# The register of each term's coefficient.
Sum = dict[Term, int]


class Equation(NamedTuple):
    """A sum that equals zero, and the token at which it starts."""

    terms: Sum
    start: Token


class Reader:
    """Turns statements into equations, and adds their coefficients to ``formulas``."""

    def __init__(
        self,
        source: Source,
        variables: tuple[str, ...],
        shocks: tuple[str, ...],
        parameters: Parameters,
        formulas: Formulas,
    ) -> None:
        self.source, self.parameters, self.formulas = source, parameters, formulas
        self.declared = dict.fromkeys(variables, "variable") | dict.fromkeys(shocks, "shock")
        self.definitions: dict[str, Sum] = {}
        self.statements = source.statements(self.declared)

    def equations(self) -> list[Equation]:
        """Read the whole text."""
        found = []
        for statement in self.statements:
            if statement.defines is None:
                found.append(self._equation(statement))
            else:
                self._define(statement.defines, statement.tokens)
        return found

    def _define(self, name: Token, tokens: list[Token]) -> None:
        earlier = self.declared.get(name.text) or (name.text in self.definitions and "definition")
        if earlier or self.parameters.is_stated(name.text):
            raise self.source.error(
                name,
                f"`{name.text}` is declared twice: here, and as a {earlier or 'parameter'}. "
                "Rename or remove one of them.",
            )
        self.definitions[name.text] = self._expression(tokens)

    def _equation(self, statement: Statement) -> Equation:
        tokens = statement.tokens
        split = next((i for i, token in enumerate(tokens) if token.text == "="), len(tokens))
        if split in (0, len(tokens) - 1):
            raise self.source.error(tokens[split], "One side of this equation is empty.")
        terms = self._expression(tokens[:split])
        if split < len(tokens):
            self._add(terms, op.SUBTRACT, self._expression(tokens[split + 1 :]), tokens[split])
        return Equation({k: x for k, x in terms.items() if x != self.formulas.zero}, tokens[0])

    def _expression(self, tokens: list[Token]) -> Sum:
        self.tree = Tree(self.source, tokens)
        return self._sum(self.tree.root, 0)

    def _apply(self, token: Token, operation: int, *operands: int) -> int:
        try:
            return self.formulas.apply(operation, *operands)
        except FormulaError as error:
            raise self.source.error(token, str(error)) from None

    def _add(self, total: Sum, operation: int, terms: Sum, token: Token) -> None:
        for term, register in terms.items():
            total[term] = self._apply(
                token, operation, total.get(term, self.formulas.zero), register
            )

    def _sum(self, node: ast.expr, depth: int) -> Sum:
        """Return a new sum, which the caller may change."""
        # A long sum or product leans to the left. A loop follows it, where recursion would not.
        chain = []
        while isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow):
            chain.append(node)
            node = node.left
        total = self._factor(node, depth + 1)
        for link in reversed(chain):
            right, token = self._sum(link.right, depth + 1), self.tree.operator(link)
            if isinstance(link.op, ast.Add | ast.Sub):
                self._add(total, op.ADD if token.text == "+" else op.SUBTRACT, right, token)
                continue
            if token.text == "*" and _variable_in(right):
                if first := _variable_in(total):
                    problem = f"This is a product of two variables, `{first}` and "
                    raise self.source.error(
                        token, f"{problem}`{_variable_in(right)}`. {_NOT_LINEAR}"
                    )
                total, right = right, total
            factor = self._coefficient(right, token, "This divides by")
            operation = op.MULTIPLY if token.text == "*" else op.DIVIDE
            total = {term: self._apply(token, operation, x, factor) for term, x in total.items()}
        return total

    def _coefficient(self, terms: Sum, token: Token, problem: str) -> int:
        if name := _variable_in(terms):
            raise self.source.error(
                token, f"{problem} the {self.declared[name]} `{name}`. {_NOT_LINEAR}"
            )
        return terms[CONSTANT]

    def _factor(self, node: ast.expr, depth: int) -> Sum:
        token = self.tree.first(node)
        # Each bracket can hold a sum, a product, a sign and a power, inside each other.
        if depth > 5 * MAX_NESTING:
            raise self.source.error(token, "Too many signs and powers are nested here.")
        if isinstance(node, ast.Constant):
            value = float(token.text.lower().replace("d", "e"))
            if not math.isfinite(value):
                raise self.source.error(token, "This number is too large.")
            return {CONSTANT: self.formulas.number(value)}
        if isinstance(node, ast.UnaryOp):
            total: Sum = {}
            operation = op.ADD if token.text == "+" else op.SUBTRACT
            self._add(total, operation, self._sum(node.operand, depth), token)
            return total
        if isinstance(node, ast.BinOp):
            return self._power(node, depth)
        if isinstance(node, ast.Call):
            return self._named(token, node.args, False, depth)
        if isinstance(node, ast.Subscript):
            indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
            return self._named(token, indices, True, depth)
        if isinstance(node, ast.Name):
            return self._named(token, [], False, depth)
        raise self.source.error(token, "A comma may only separate indices, as in `a[0, 1]`.")

    def _power(self, node: ast.BinOp, depth: int) -> Sum:
        token, exponent = self.tree.operator(node), node.right
        while isinstance(exponent, ast.UnaryOp) and self.tree.before(exponent).text != "(":
            exponent = exponent.operand
        if isinstance(exponent, ast.BinOp) and self.tree.before(exponent).text != "(":
            raise self.source.error(
                token, "Programs differ on `a^b^c`. Write `(a^b)^c` or `a^(b^c)`."
            )
        operands = [
            self._coefficient(self._sum(side, depth), token, "This is a power with")
            for side in (node.left, node.right)
        ]
        return {CONSTANT: self._apply(token, op.POWER, *operands)}

    def _named(self, token: Token, inside: list[ast.expr], square: bool, depth: int) -> Sum:
        """Read a name, and what stands in brackets after it."""
        name, called = token.text, bool(inside) and not square
        if name in self.declared:
            return {(name, self._shift(token, inside)): self.formulas.one}
        if called and name in _FUNCTIONS:
            if len(inside) > 1:
                raise self.source.error(token, f"`{name}` takes one argument.")
            terms = self._sum(inside[0], depth)
            operand = self._coefficient(terms, token, f"This takes `{name}` of")
            return {CONSTANT: self._apply(token, _FUNCTIONS[name], operand)}
        defined = name in self.definitions
        if not (defined or name in self.parameters):
            raise self.source.error(token, self._unknown(name, called))
        if called or (defined and inside):
            raise self.source.error(
                token,
                f"`{name}` is a {'definition' if defined else 'parameter'}, so it has no lead or "
                "lag. If it is a variable, list it in `variables`. A product needs `*`, and the "
                "element of a vector parameter square brackets.",
            )
        if defined:
            total: Sum = {}
            self._add(total, op.ADD, self.definitions[name], token)
            return total
        index = tuple(self._whole(x, "An index must be a whole number.") for x in inside)
        try:
            return {CONSTANT: self.formulas.parameter(self.parameters.key(name, index))}
        except IndexError as error:
            raise self.source.error(token, str(error)) from None

    def _whole(self, node: ast.expr, problem: str) -> int:
        first, number = (
            self.tree.first(node),
            node.operand if isinstance(node, ast.UnaryOp) else node,
        )
        digits = self.tree.first(number).text
        if not (isinstance(number, ast.Constant) and digits.isdigit() and len(digits) < 19):
            raise self.source.error(first, problem)
        return -int(digits) if first.text == "-" else int(digits)

    def _shift(self, token: Token, inside: list[ast.expr]) -> int:
        name = token.text
        problem = (
            f"A lead or lag is one whole number, as in `{name}(+1)` or `{name}(-4)`. "
            "A product needs `*`."
        )
        if len(inside) > 1:
            raise self.source.error(token, problem)
        shift = self._whole(inside[0], problem) if inside else 0
        if abs(shift) > MAX_SHIFT:
            raise self.source.error(token, f"The limit on a lead or lag is {MAX_SHIFT} periods.")
        if shift > 0 and self.declared[name] == "shock":
            raise self.source.error(
                token,
                f"The shock `{name}` has a lead, but its expectation is always zero. For news, "
                f"give it a lag, as in `{name}(-{shift})`; for a shock that is known in advance, "
                "use `scenario` with `foreseen=True`.",
            )
        return shift

    def _unknown(self, name: str, called: bool) -> str:
        if name.lower() in ("steady_state", "expectation", "max", "min") and called:
            return (
                f"`{name}` is beyond linear equations with a given steady state. Write a "
                f"parameter in its place, or use {ELSEWHERE}."
            )
        if any(x.defines is not None and x.defines.text == name for x in self.statements):
            return f"`{name}` is used before its definition. Move that further up."
        known = [*self.declared, *self.definitions, *self.parameters.names]
        nearest = nearest_name(name, [*known, *(_FUNCTIONS if called else ())])
        guess = f" Did you mean `{nearest}`?" if nearest else ""
        functions = f" The functions are {', '.join(_FUNCTIONS)}." if called and not nearest else ""
        return (
            f"Unknown name `{name[:100]}`.{guess} List it in `variables` or `shocks`, give it in "
            f"`parameters`, or create it in the PyMC model before this call.{functions}"
        )


def _variable_in(terms: Sum) -> str | None:
    """Return the name of a variable or shock in a sum, if there is one."""
    return next((name for name, _ in terms if name), None)
