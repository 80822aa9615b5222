"""A model's text, its tokens, and errors that point into it."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

# The largest policy models in use have some 100,000 characters, and 2,000 symbols in an equation.
MAX_CHARACTERS = 1_000_000
MAX_SYMBOLS = 20_000
MAX_STATEMENTS = 10_000

NAME = re.compile(r"[^\W\d]\w*")


class EquationError(ValueError):
    """The text does not describe a model that can be solved."""


def token_pattern(skip: str, special: str) -> re.Pattern[str]:
    """Return a language's pattern, given what it skips and the named groups of its own tokens."""
    return re.compile(
        rf"""
          (?P<skip>[\s\ufeff]+ | {skip}) | {special}
        | (?P<number>(?:[0-9]+(?:\.(?!\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
        | (?P<name>{NAME.pattern})
        | (?P<label>'[^'\n]*' | "[^"\n]*")
        | (?P<symbol>\*\* | .)
        """,
        re.VERBOSE | re.DOTALL,
    )


class Source:
    """The text of a model."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise EquationError(
                f"The text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
            )
        self.text = re.sub(r"\r\n?", "\n", text)

    def tokens(self, pattern: re.Pattern[str]) -> Iterator["Token"]:
        """Yield the tokens, without spaces and comments."""
        for match in pattern.finditer(self.text):
            if match.lastgroup != "skip":
                yield Token(str(match.lastgroup), match.group(), match.start(), self)


class Token(NamedTuple):
    """A name, number, label or symbol, and the place at which it starts."""

    kind: str
    text: str
    start: int
    source: Source

    @property
    def line(self) -> int:
        """The number of the token's line, from 1."""
        return self.source.text.count("\n", 0, self.start) + 1

    def error(self, message: str) -> EquationError:
        """Return an error that gives the token's line and column, and shows the place."""
        text, start = self.source.text, self.start
        first = text.rfind("\n", 0, start) + 1
        shown = max(first, start - 60)
        excerpt = text[shown : start + 40].split("\n")[0].rstrip()
        excerpt = "".join(x if x.isprintable() else " " for x in excerpt)
        return EquationError(
            f"In line {self.line}, column {start - first + 1}: {message}\n"
            f"    {excerpt}\n    {' ' * (start - shown)}^"
        )


def statements(tokens: Iterable[Token]) -> Iterator[list[Token]]:
    """Split tokens at each ``;``."""
    found: list[Token] = []
    count = 0
    for token in tokens:
        if token.text != ";":
            found.append(token)
            count += len(found) == 1
        elif found:
            yield found
            found = []
        if count > MAX_STATEMENTS:
            raise token.error(f"The limit is {MAX_STATEMENTS:,} equations and definitions.")
        if len(found) > MAX_SYMBOLS:
            raise found[0].error(
                f"This equation has more than {MAX_SYMBOLS:,} symbols, which is the limit. "
                "End each equation with `;`, and name its parts with `# name = expression;`."
            )
    if found:
        yield found


def declared_twice(name: Token, earlier: str) -> EquationError:
    """Return the error for a name that is already of the ``earlier`` kind."""
    return name.error(
        f"`{name.text}` is declared twice: here, and as a {earlier}. Rename or remove one of them."
    )


def nearest_name(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known name that is most like this one, if any is."""
    folded = {x.lower(): x for x in known}
    matches = difflib.get_close_matches(name[:100].lower(), folded, 1, cutoff)
    return folded[matches[0]] if matches else None
