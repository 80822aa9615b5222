"""From tokens to a syntax tree, by Python's parser. Nothing is ever executed.

The parser sees a stand-in of equal width for each token. So names may be Python's keywords, and a
node's column gives back its token.
"""

import ast

from pymc_sysprior.systems.equations.statements import Source, Token

# Real equations nest five or six deep. Python's parser stops at 200.
MAX_NESTING = 50

_WIDTH = 3
_CLOSERS = {"(": ")", "{": "}", "[": "]"}
_STAND_INS = {"^": "**", "{": "(", "}": ")"} | {x: x for x in ("**", *"+-*/()[],")}
_HINTS = {
    "=": " An equation has one `=`; is the `;` before this one missing?",
    "#": " Is the `;` before it missing? A comment starts with `//` or `%`.",
    "\N{MINUS SIGN}": " Type the minus sign as `-`.",
    "\N{EN DASH}": " Type the minus sign as `-`.",
}


class Tree:
    """The syntax tree of an expression, and the tokens behind its nodes."""

    def __init__(self, source: Source, tokens: list[Token]) -> None:
        self.tokens = tokens
        _check_tokens(source, tokens)
        stand_ins = [_STAND_INS.get(x.text, "n" if x.kind == "name" else "1") for x in tokens]
        try:
            self.root = ast.parse("".join(x.ljust(_WIDTH) for x in stand_ins), mode="eval").body
        except SyntaxError as error:
            place = tokens[min(max((error.offset or 1) - 1, 0) // _WIDTH, len(tokens) - 1)]
            raise source.error(place, "This is not a valid expression.") from None
        except (RecursionError, MemoryError):
            raise source.error(
                tokens[0],
                "This expression is too long or nested too deeply for the parser. Name its parts "
                "with `# name = expression;`.",
            ) from None

    def first(self, node: ast.expr) -> Token:
        """Return the token with which a node starts."""
        return self.tokens[node.col_offset // _WIDTH]

    def before(self, node: ast.expr) -> Token:
        """Return the token in front of a node."""
        return self.tokens[node.col_offset // _WIDTH - 1]

    def operator(self, node: ast.BinOp) -> Token:
        """Return the token between a node's two operands."""
        position = node.right.col_offset // _WIDTH - 1
        while self.tokens[position].text == "(":
            position -= 1
        return self.tokens[position]


def _check_tokens(source: Source, tokens: list[Token]) -> None:
    """Find the common slips, for which Python's own messages would mislead."""
    opened: list[Token] = []
    previous, complete = tokens[0], False
    for token in tokens:
        text, operand = token.text, token.kind in ("name", "number")
        if not operand and text not in _STAND_INS:
            raise source.error(token, f"{text[:40]!r} has no meaning here.{_HINTS.get(text, '')}")
        follows_name = complete and previous.kind == "name"
        if complete and (operand or (text in _CLOSERS and not follows_name)):
            if previous.text == "]" and text == "[":
                raise source.error(token, "Write both indices in one bracket, as in `a[0, 1]`.")
            apart = "\n" in source.text[previous.start : token.start]
            missing = "A `;` or an operator" if apart else "An operator such as `*`"
            raise source.error(token, f"{missing} is missing before `{text[:40]}`.")
        if not (complete or operand or text in "(+-"):
            raise source.error(token, f"A number or a name is missing before `{text}`.")
        if text in _CLOSERS:
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise source.error(token, f"Brackets may be nested at most {MAX_NESTING} deep.")
        elif text in ")}]" and (not opened or _CLOSERS[opened.pop().text] != text):
            raise source.error(token, f"This `{text}` has no matching bracket.")
        previous, complete = token, operand or text in ")}]"
    if opened:
        raise source.error(opened[-1], f"This `{opened[-1].text}` is never closed.")
    if not complete:
        raise source.error(previous, f"A number or a name is missing after `{previous.text}`.")
