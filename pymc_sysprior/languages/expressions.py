"""From tokens to the tree of an expression."""

import math
from collections.abc import Mapping

from pymc_sysprior.languages.description import Equation, Node
from pymc_sysprior.languages.source import EquationError, Token, nearest_name

# Real equations nest five or six deep. The limit keeps recursion shallow.
MAX_NESTING = 50
# A century of quarters. Each period of lead or lag is one more variable for the solver.
MAX_SHIFT = 400

FUNCTIONS = ("exp", "log", "ln", "sqrt", "sin", "cos", "abs")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}
_CLOSERS = {"(": ")", "{": "}", "[": "]"}
_SYMBOLS = {*_PRECEDENCE, *_CLOSERS, *_CLOSERS.values(), "^", "**"}
_HINTS = {
    "=": " An equation has one `=`; is the `;` before this one missing?",
    "#": " Is the `;` before it missing? A comment starts with `//` or `%`.",
    ",": " A comma may only separate indices, as in `a[0, 1]`.",
    "\N{MINUS SIGN}": " Type the minus sign as `-`.",
    "\N{EN DASH}": " Type the minus sign as `-`.",
}


class Parser:
    """Reads expressions. ``names`` maps each known name to the kind of node that it makes."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def equation(self, tokens: list[Token]) -> Equation:
        """Read ``left = right``, or an expression that equals zero."""
        split = next((i for i, token in enumerate(tokens) if token.text == "="), None)
        if split is None:
            return Equation(self.expression(tokens), tokens[0])
        if split in (0, len(tokens) - 1):
            raise tokens[split].error("One side of this equation is empty.")
        sides = self.expression(tokens[:split]), self.expression(tokens[split + 1 :])
        return Equation(Node("-", tokens[split], sides), tokens[0])

    def expression(self, tokens: list[Token]) -> Node:
        """Read tokens that make one expression."""
        self.tokens = [*tokens, tokens[-1]._replace(kind="end", text="")]
        self.position = self.depth = 0
        node = self._binary(1)
        if self.next.kind != "end":
            raise self._unexpected(complete=True)
        return node

    @property
    def next(self) -> Token:
        """The token that is read next."""
        return self.tokens[self.position]

    def _take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def _binary(self, lowest: int) -> Node:
        node = self._signed(with_power=True)
        while (precedence := _PRECEDENCE.get(self.next.text, 0)) >= lowest:
            token = self._take()
            node = Node(token.text, token, (node, self._binary(precedence + 1)))
        return node

    def _signed(self, with_power: bool) -> Node:
        first, negative = self.next, False
        while self.next.text in ("+", "-"):
            negative ^= self._take().text == "-"
        node = self._operand()
        if with_power and self.next.text in ("^", "**"):
            node = Node("^", self._take(), (node, self._signed(with_power=False)))
            if self.next.text in ("^", "**"):
                raise node.token.error("Programs differ on `a^b^c`. Write `(a^b)^c` or `a^(b^c)`.")
        return Node("-", first, (Node("number", first, value=0.0), node)) if negative else node

    def _operand(self) -> Node:
        token = self.next
        if token.text == "(":
            return self._bracket(several=False)[0]
        if token.kind not in ("name", "number"):
            raise self._unexpected(complete=False)
        self._take()
        if token.kind == "name":
            return self._named(token)
        value = float(token.text.lower().replace("d", "e"))
        if not math.isfinite(value):
            raise token.error("This number is too large.")
        return Node("number", token, value=value)

    def _bracket(self, several: bool = True) -> list[Node]:
        opener = self._take()
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise opener.error(f"Brackets may be nested at most {MAX_NESTING} deep.")
        inside = [self._binary(1)]
        while several and self.next.text == ",":
            self._take()
            inside.append(self._binary(1))
        if self.next.kind == "end":
            raise opener.error(f"This `{opener.text}` is never closed.")
        if self.next.text != _CLOSERS[opener.text]:
            raise self._unexpected(complete=True)
        self._take()
        self.depth -= 1
        return inside

    def _named(self, token: Token) -> Node:
        """Read a name, and what stands in brackets after it."""
        name, kind = token.text, self.names.get(token.text)
        called = self.next.text in ("(", "{")
        if kind in ("variable", "shock"):
            return Node(kind, token, value=(name, self._shift(token)))
        if called and name in FUNCTIONS:
            if len(inside := self._bracket()) > 1:
                raise token.error(f"`{name}` takes one argument.")
            return Node("log" if name == "ln" else name, token, tuple(inside))
        if kind is None:
            raise token.error(self._unknown(name, called))
        if called or (kind == "definition" and self.next.text == "["):
            raise token.error(
                f"`{name}` is a {kind}, so it has no lead or lag. If it is a variable, list it in "
                "`variables`. A product needs `*`, and the element of a vector parameter square "
                "brackets."
            )
        if kind == "definition":
            return Node(kind, token, value=name)
        inside = self._bracket() if self.next.text == "[" else []
        index = tuple(_whole(x, "An index must be a whole number.") for x in inside)
        return Node(kind, token, value=(name, index))

    def _shift(self, token: Token) -> int:
        if self.next.text not in _CLOSERS:
            return 0
        name, inside = token.text, self._bracket()
        problem = (
            f"A lead or lag is one whole number, as in `{name}(+1)` or `{name}(-4)`. "
            "A product needs `*`."
        )
        if len(inside) > 1:
            raise token.error(problem)
        shift = _whole(inside[0], problem)
        if abs(shift) > MAX_SHIFT:
            raise token.error(f"The limit on a lead or lag is {MAX_SHIFT} periods.")
        if shift > 0 and self.names[name] == "shock":
            raise token.error(
                f"The shock `{name}` has a lead, but its expectation is always zero. For news, "
                f"give it a lag, as in `{name}(-{shift})`; for a shock that is known in advance, "
                "use `scenario` with `foreseen=True`."
            )
        return shift

    def _unknown(self, name: str, called: bool) -> str:
        if name.lower() in ("steady_state", "expectation", "max", "min") and called:
            return (
                f"`{name}` is beyond linear equations with a given steady state. Write a "
                "parameter in its place, or use gEconpy or Dynare."
            )
        nearest = nearest_name(name, [*self.names, *(FUNCTIONS if called else ())])
        guess = f" Did you mean `{nearest}`?" if nearest else ""
        functions = f" The functions are {', '.join(FUNCTIONS)}." if called and not nearest else ""
        return (
            f"Unknown name `{name[:100]}`.{guess} List it in `variables` or `shocks`, give it in "
            "`parameters`, create it in the PyMC model before this call, or define it further up."
            f"{functions}"
        )

    def _unexpected(self, complete: bool) -> EquationError:
        """Say what is wrong with the next token, which follows a ``complete`` operand or not."""
        token, previous = self.next, self.tokens[self.position - 1]
        text = token.text[:40]
        if token.kind == "end":
            return previous.error(f"A number or a name is missing after `{previous.text}`.")
        if token.kind not in ("name", "number") and text not in _SYMBOLS:
            return token.error(f"{text!r} has no meaning here.{_HINTS.get(text, '')}")
        if not complete:
            return token.error(f"A number or a name is missing before `{text}`.")
        if text in _CLOSERS.values():
            return token.error(f"This `{text}` has no matching bracket.")
        if previous.text + text == "][":
            return token.error("Write both indices in one bracket, as in `a[0, 1]`.")
        missing = (
            "A `;` or an operator" if token.line > previous.line else "An operator such as `*`"
        )
        return token.error(f"{missing} is missing before `{text}`.")


def _whole(node: Node, problem: str) -> int:
    """Return the value of a whole number, which may have a sign."""
    negative = node.kind == "-" and node.operands[0].value == 0
    digits = node.operands[1].token.text if negative else node.token.text
    if not (digits.isdecimal() and len(digits) < 19):
        raise node.token.error(problem)
    return -int(digits) if negative else int(digits)
