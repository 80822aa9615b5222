"""From tokens to the tree of an expression."""

import functools
import math
from collections.abc import Container, Mapping

from pymc_sysprior.languages.description import Assignment, Equation, Node
from pymc_sysprior.languages.source import EquationError, Source, Token, nearest_name, token_pattern

# Real equations nest five or six deep. The limit keeps recursion shallow.
MAX_NESTING = 50
# A century of quarters. Each period of lead or lag is one more variable for the solver.
MAX_SHIFT = 400

# The functions that trees hold. Those of two arguments come first.
PRIMITIVES = (
    "max", "min", "atan2", "exp", "log", "sqrt", "abs", "sin", "cos", "tan", "tanh", "asin", "acos",
    "erf", "erfc", "erfcinv",
)  # fmt: skip
# Other functions are written out in those, by their number of arguments x, y and z.
_DERIVED = {
    "ln": {1: "log(x)"},
    "maximum": {2: "max(x, y)"},
    "minimum": {2: "min(x, y)"},
    "logistic": {1: "1/(1 + exp(-x))"},
    "log10": {1: "log(x)/log(10)"},
    "sign": {1: "(x > 0) - (x < 0)"},
    "cbrt": {1: "sign(x)*abs(x)^(1/3)"},
    "atan": {1: "atan2(x, 1)"},
    "sinh": {1: "(exp(x) - exp(-x))/2"},
    "cosh": {1: "(exp(x) + exp(-x))/2"},
    "asinh": {1: "log(x + sqrt(x*x + 1))"},
    "acosh": {1: "log(x + sqrt(x*x - 1))"},
    "atanh": {1: "log((1 + x)/(1 - x))/2"},
    "normcdf": {1: "erfc(-x/sqrt(2))/2", 3: "normcdf((x - y)/z)"},
    "normpdf": {1: f"exp(-x*x/2)/{math.sqrt(2 * math.pi)}", 3: "normpdf((x - y)/z)/z"},
    "norminv": {1: "-sqrt(2)*erfcinv(2*x)", 3: "y + z*norminv(x)"},
}
# IRIS's functions of an expression x and of its lag y, and those over a moving window.
_CHANGES = {
    "diff": "x - y", "difflog": "log(x) - log(y)", "diff_log": "log(x) - log(y)", "roc": "x/y",
    "dot": "x/y", "pct": "100*(x/y - 1)", "shift": "y",
}  # fmt: skip
_WINDOWS = {
    f"mov{gap}{name}": rule
    for gap in ("", "_")
    for name, rule in (
        ("sum", ("+", "x")), ("avg", ("+", "x/y")), ("prod", ("*", "x")), ("geom", ("*", "x^(1/y)"))
    )
}  # fmt: skip
FUNCTIONS = (*PRIMITIVES, *_DERIVED)
_OVER_TIME = (*_CHANGES, *_WINDOWS, "steady_state", "expectation")

_PLAIN = token_pattern("(?!)", "(?!)")
_CLOSERS = {"(": ")", "{": "}", "[": "]"}
_HINTS = {
    "=": " An equation has one `=`; is the `;` before this one missing?",
    "#": " Is the `;` before it missing? A comment starts with `//` or `%`.",
    ",": " A comma may only separate indices, as in `a[0, 1]`.",
    "\N{MINUS SIGN}": " Type the minus sign as `-`.",
    "\N{EN DASH}": " Type the minus sign as `-`.",
}


def levels(*groups: str) -> dict[str, int]:
    """Number groups of binary operators, from those that bind least."""
    return {x: level for level, group in enumerate(groups, 1) for x in group.split()}


@functools.cache
def _template(text: str) -> Node:
    tokens = list(Source(text).tokens(_PLAIN))
    return Parser(dict.fromkeys("xyzf", "definition")).expression(tokens)


def written_out(text: str, token: Token, **trees: Node) -> Node:
    """Return the tree of a formula in x, y, z and f, with these trees in their places."""

    def put(node: Node) -> Node:
        if node.kind == "definition":
            return trees[node.value]
        return Node(node.kind, token, tuple(map(put, node.operands)), node.value)

    return put(_template(text))


def call(name: str, token: Token, arguments: list[Node]) -> Node:
    """Return the tree of one of the `FUNCTIONS`."""
    forms = _DERIVED.get(name) or {2 if name in PRIMITIVES[:3] else 1: ""}
    if len(arguments) not in forms:
        counts = " or ".join(map(str, forms))
        raise token.error(f"`{name}` takes {counts} argument{'s' * (counts != '1')}.")
    if name in PRIMITIVES:
        return Node(name, token, tuple(arguments))
    return written_out(forms[len(arguments)], token, **dict(zip("xyz", arguments, strict=False)))


class Parser:
    """Reads expressions. ``names`` maps each known name to the kind of node that it makes.

    The notation of a whole file is ``lenient``: shocks may have leads, parameters leads and lags
    that mean nothing, and square brackets may group. The variables in ``earlier`` are dated one
    period earlier than they are written.
    """

    precedence = levels("== != ~=", "< > <= >=", "+ -", "* /")

    def __init__(
        self, names: Mapping[str, str], lenient: bool = False, earlier: Container[str] = ()
    ) -> None:
        self.names, self.lenient, self.earlier = names, lenient, earlier

    def equation(self, tokens: list[Token], label: str = "") -> Equation:
        """Read an equation, and after ``!!`` its form for the steady state."""
        mark = next((i for i, token in enumerate(tokens) if token.text == "!!"), None)
        if mark is None:
            return Equation(self._residual(tokens), tokens[0], None, label)
        if mark in (0, len(tokens) - 1):
            raise tokens[mark].error("`!!` must stand between two forms of an equation.")
        forms = self._residual(tokens[:mark]), self._residual(tokens[mark + 1 :])
        return Equation(forms[0], tokens[0], forms[1], label)

    def _residual(self, tokens: list[Token]) -> Node:
        """Read ``left = right``, or an expression that equals zero."""
        split = next((i for i, token in enumerate(tokens) if token.text == "="), None)
        if split is None:
            return self.expression(tokens)
        if split in (0, len(tokens) - 1):
            raise tokens[split].error("One side of this equation is empty.")
        sides = self.expression(tokens[:split]), self.expression(tokens[split + 1 :])
        return Node("-", tokens[split], sides)

    def assignment(self, tokens: list[Token]) -> Assignment:
        """Read ``name = expression``."""
        if len(tokens) < 3 or tokens[0].kind != "name" or tokens[1].text != "=":
            raise tokens[0].error(
                "This must have the form `name = expression;`."
                + " External functions are not run." * (tokens[0].text == "[")
            )
        return Assignment(tokens[0], self.expression(tokens[2:]))

    def expression(self, tokens: list[Token]) -> Node:
        """Read tokens that make one expression."""
        self.tokens = [*tokens, tokens[-1]._replace(kind="end", text="")]
        self.position = self.depth = 0
        try:
            node = self._binary(1)
        except RecursionError:
            raise tokens[0].error("This expression is nested too deeply.") from None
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
        while (precedence := self.precedence.get(self.next.text, 0)) >= lowest:
            token = self._take()
            node = Node(token.text, token, (node, self._binary(precedence + 1)))
            if token.text == "-" and {x.kind for x in node.operands} == {"log"}:
                # MATLAB gives this a real value even if both arguments are negative.
                x, y = (z.operands[0] for z in node.operands)
                node = written_out("log(x/y)", token, x=x, y=y) if y.kind == "parameter" else node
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
        if token.text == "(" or (token.text == "[" and self.lenient):
            return self._bracket(several=False)[0]
        if token.text == "&" and self.tokens[self.position + 1].kind == "name":
            return Node("steady_state", self._take(), (self._named(self._take()),))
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
            return Node(kind, token, value=(name, self._shift(token) - (name in self.earlier)))
        function = name.lower() if kind is None else None if self.lenient else name
        if called and function in FUNCTIONS:
            return call(function, token, self._bracket())
        if called and function in _OVER_TIME:
            return self._over_time(function, token)
        if kind is None:
            raise token.error(self._unknown(name, called))
        if self.lenient:
            # In a file a parameter has the same value at all dates.
            shift = self._shift(token)
            node = Node(kind, token, value=name if kind == "definition" else (name, ()))
            return Node("shift", token, (node,), shift) if shift else node
        if called or (kind == "definition" and self.next.text == "["):
            raise token.error(
                f"`{name}` is a {kind}, so it has no lead or lag. If it is a variable, list it in "
                "`variables`. A product needs `*`, and the element of a vector parameter square "
                "brackets."
            )
        if kind == "definition":
            return Node(kind, token, value=name)
        inside = self._bracket() if self.next.text == "[" else []
        index = tuple(self._whole(x, "An index must be a whole number.") for x in inside)
        return Node(kind, token, value=(name, index))

    def _over_time(self, name: str, token: Token) -> Node:
        x, *rest = self._bracket()
        if len(rest) > (name in _CHANGES or name in _WINDOWS):
            raise token.error(f"`{name}` has too many arguments.")
        if name == "steady_state":
            return Node(name, token, (x,))
        problem = f"`{name}` needs a whole number of periods, as in `{name}(x, -4)`."
        if name == "expectation":
            problem = "Write the date of an expectation first, as in `expectation(-1)(x)`."
            if (date := self._periods(x, token, problem)) > 0 or self.next.text != "(":
                raise token.error(problem)
            return Node(name, token, tuple(self._bracket(several=False)), date)
        periods = self._periods(rest[0], token, problem) if rest else -1 if name in _CHANGES else -4
        if not periods:
            raise token.error(problem)
        if name in _CHANGES:
            return written_out(_CHANGES[name], token, x=x, y=Node("shift", token, (x,), periods))
        (operator, formula), total, step = _WINDOWS[name], x, 1 if periods > 0 else -1
        for shift in range(step, periods, step):
            total = Node(operator, token, (total, Node("shift", token, (x,), shift)))
        count = Node("number", token, value=float(abs(periods)))
        return written_out(formula, token, x=total, y=count)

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
        shift = self._periods(inside[0], token, problem)
        if shift > 0 and self.names[name] == "shock" and not self.lenient:
            raise token.error(
                f"The shock `{name}` has a lead, but its expectation is always zero. For news, "
                f"give it a lag, as in `{name}(-{shift})`; for a shock that is known in advance, "
                "use `scenario` with `foreseen=True`."
            )
        return shift

    def _periods(self, node: Node, token: Token, problem: str) -> int:
        if abs(periods := self._whole(node, problem)) > MAX_SHIFT:
            raise token.error(f"The limit on a lead or lag is {MAX_SHIFT} periods.")
        return periods

    def _whole(self, node: Node, problem: str) -> int:
        """Return a whole number with its sign. In a file, macros may leave a sum of a few."""
        parts = list(node.walk())
        is_signed = node.kind == "-" and len(parts) == 3 and node.operands[0].value == 0
        if node.kind == "number" and node.value % 1 == 0:
            return int(node.value)
        if not (is_signed or (self.lenient and node.kind in ("+", "-") and len(parts) < 20)):
            raise node.token.error(problem)
        left, right = (self._whole(x, problem) for x in node.operands)
        return left + right if node.kind == "+" else left - right

    def _unknown(self, name: str, called: bool) -> str:
        nearest = nearest_name(name, [*self.names, *((*FUNCTIONS, *_OVER_TIME) if called else ())])
        message = f"Unknown name `{name[:100]}`." + (
            f" Did you mean `{nearest}`?" if nearest else ""
        )
        if self.lenient:
            return f"{message} Declare it." + " External functions are not run." * called
        return (
            f"{message} List it in `variables` or `shocks`, give it in `parameters`, create it in "
            "the PyMC model before this call, or define it further up."
        ) + f" The functions are {', '.join(FUNCTIONS)}." * (called and not nearest)

    def _unexpected(self, complete: bool) -> EquationError:
        """Say what is wrong with the next token, which follows a ``complete`` operand or not."""
        token, previous = self.next, self.tokens[self.position - 1]
        text = token.text[:40]
        if token.kind == "end":
            return previous.error(f"A number or a name is missing after `{previous.text}`.")
        if token.kind not in ("name", "number") and text not in (
            *self.precedence,
            *"()[]{}^",
            "**",
        ):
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
