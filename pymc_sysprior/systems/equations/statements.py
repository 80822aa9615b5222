"""Splitting Dynare's or IRIS's notation into statements, and errors that point into the text."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

# The largest policy models in use have some 100,000 characters, and 2,000 symbols in an equation.
MAX_CHARACTERS = 1_000_000
MAX_SYMBOLS = 20_000
MAX_STATEMENTS = 10_000

ELSEWHERE = "gEconpy or Dynare"
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"""
      (?P<skip>\s+ | /\*.*?\*/ | %\{{[ \t\r]*\n.*?%\}} | (?://|%(?!\{{[ \t\r]*\n)|\.\.\.)[^\n\r]*
        | !(?:transition[_-]|measurement[_-])?equations\b)
    | (?P<number>(?:[0-9]+(?:\.(?!\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
    | (?P<name>{NAME.pattern})
    | (?P<label>'[^'\n]*' | "[^"\n]*")
    | (?P<directive>@[\#{{] | !! | ![A-Za-z] | &(?=\w) | /\* | %\{{)
    | (?P<symbol>\*\* | .)
    """,
    re.VERBOSE | re.DOTALL,
)
_COMMANDS = frozenset(
    ("var", "varexo", "varexo_det", "varobs", "parameters", "predetermined_variables", "shocks",
     "initval", "endval", "histval", "steady", "steady_state_model", "check", "resid",
     "stoch_simul", "estimated_params", "estimation", "calib_smoother", "shock_decomposition")
)  # fmt: skip
# Dynare's tags that make an equation hold only at times, or only in the steady state.
_SWITCHING_TAGS = frozenset(("mcp", "bind", "relax", "static"))


class EquationError(ValueError):
    """The text is not a linear model of the declared variables and shocks."""


class Token(NamedTuple):
    """A name, number, label or symbol, and the place in the text where it starts."""

    kind: str
    text: str
    start: int


class Statement(NamedTuple):
    """An equation, or with ``defines`` the expression after ``# name =``."""

    tokens: list[Token]
    defines: Token | None = None


class Source:
    """The text of a model."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise EquationError(
                f"The text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
            )
        self.text = text

    def line(self, token: Token) -> int:
        """Return the number of a token's line, from 1."""
        return self.text.count("\n", 0, token.start) + 1

    def error(self, token: Token, message: str) -> EquationError:
        """Return an error that gives a token's line and column, and shows the place."""
        first = self.text.rfind("\n", 0, token.start) + 1
        shown = max(first, token.start - 60)
        excerpt = self.text[shown : token.start + 40].split("\n")[0].rstrip()
        excerpt = "".join(x if x.isprintable() else " " for x in excerpt)
        return EquationError(
            f"In line {self.line(token)}, column {token.start - first + 1}: {message}\n"
            f"    {excerpt}\n    {' ' * (token.start - shown)}^"
        )

    def statements(self, declared: Container[str]) -> list[Statement]:
        """Return the equations and definitions, without comments, tags and labels."""
        found: list[Statement] = []
        for tokens in self._split():
            head, words = tokens[0], [token.text for token in tokens]
            if len(found) == MAX_STATEMENTS:
                raise self.error(
                    head, f"The limit is {MAX_STATEMENTS:,} equations and definitions."
                )
            if head.text in _COMMANDS and head.text not in declared and _is_command(tokens):
                raise self.error(
                    head,
                    f"`{head.text}` is a command of a .mod file. Paste only the equations of its "
                    "`model(linear)` block, and pass the names as `variables` and `shocks`. For a "
                    f"whole file use {ELSEWHERE}.",
                )
            if head.text in ("model", "end") and head.text not in declared and _is_command(tokens):
                continue
            if head.text != "#":
                found.append(Statement(self._untagged(tokens)))
            elif len(tokens) > 3 and tokens[1].kind == "name" and words[2] == "=":
                found.append(Statement(tokens[3:], tokens[1]))
            else:
                raise self.error(
                    head,
                    "`#` starts a definition, as in `# name = expression;`. "
                    "A comment starts with `//` or `%`.",
                )
        return found

    def _split(self) -> Iterator[list[Token]]:
        tokens: list[Token] = []
        for match in _TOKEN.finditer(self.text):
            token = Token(str(match.lastgroup), match.group(), match.start())
            if token.kind == "directive":
                raise self.error(token, _refusal(token.text))
            if token.text == ";":
                if tokens:
                    yield tokens
                tokens = []
            elif token.kind != "skip" and token.text != "\N{ZERO WIDTH NO-BREAK SPACE}":
                tokens.append(token)
            if len(tokens) > MAX_SYMBOLS:
                raise self.error(
                    tokens[0],
                    f"This equation has more than {MAX_SYMBOLS:,} symbols, which is the limit. "
                    "End each equation with `;`, and name its parts with `# name = expression;`.",
                )
        if tokens:
            yield tokens

    def _untagged(self, tokens: list[Token]) -> list[Token]:
        """Drop Dynare's ``[name='…']`` and IRIS's ``'…'`` from the front of an equation."""
        in_tag = False
        for position, token in enumerate(tokens):
            if in_tag and token.text in _SWITCHING_TAGS:
                raise self.error(
                    token,
                    f"The tag `{token.text}` makes an equation hold only at times or in the steady "
                    f"state, which a linear model cannot. Remove it, or use {ELSEWHERE}.",
                )
            if not (in_tag or token.text == "[" or token.kind == "label"):
                return tokens[position:]
            in_tag = token.text == "[" or (in_tag and token.text != "]")
        problem = "This tag is never closed." if in_tag else "No equation follows this label."
        raise self.error(tokens[0], problem)


def _is_command(tokens: list[Token]) -> bool:
    """Tell ``var x y``, ``steady`` and ``model(linear)`` from equations that start so."""
    if len(tokens) == 1:
        return True
    if tokens[0].text in ("model", "end"):
        inside = [token.text for token in tokens[2:-1]]
        return tokens[1].text == "(" and tokens[-1].text == ")" and ")" not in inside
    return tokens[1].kind == "name" or tokens[1].text == "("


def _refusal(directive: str) -> str:
    if directive in ("/*", "%{"):
        return "This comment is never closed."
    if directive in ("!!", "&"):
        return (
            f"`{directive}` refers to a steady state, which is not solved for. Write it as a "
            f"parameter or leave it out, or use {ELSEWHERE}."
        )
    return (
        "Macro directives and the sections of a whole model file are not read. Paste only the "
        "equations, and write loops in Python or have Dynare expand them (`savemacro`). For a "
        f"whole file use {ELSEWHERE}."
    )
