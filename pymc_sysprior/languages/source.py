"""A model's text, its tokens, and errors that point into it."""

import bisect
import codecs
import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

# The largest policy models in use have some 100,000 characters, and 2,000 symbols in an equation.
MAX_CHARACTERS = 1_000_000
MAX_SYMBOLS = 20_000
MAX_STATEMENTS = 10_000
# Macros and MATLAB's arithmetic may take so many small operations, which is a few seconds. A pass
# of a loop counts as ten.
MAX_OPERATIONS = 1_000_000
# The depth of included files, loops, conditions and macro functions inside each other.
MAX_DEPTH = 30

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
        | (?P<symbol>\*\* | [<>=!~]= | && | \|\| | .)
        """,
        re.VERBOSE | re.DOTALL,
    )


class Source:
    """The text of a model, and the file that holds it.

    A text that macros have made has ``origins``. Each says that from a position on the text comes
    from a position in another source, and whether it is a copy or a replacement.
    """

    def __init__(self, text: str, path: Path | None = None, origins: Sequence[tuple] = ()) -> None:
        if len(text) > MAX_CHARACTERS:
            raise EquationError(
                f"{path or 'The text'} is too long; the limit is {MAX_CHARACTERS:,} characters."
            )
        self.text = text if origins else re.sub(r"\r\n?", "\n", text)
        self.path, self.origins = path, origins

    @classmethod
    def read(cls, path: Path) -> "Source":
        """Read a file in UTF-8, in UTF-16 with its mark, or in Windows' Western code page."""
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {str(path)!r}.")
        with path.open("rb") as file:
            content = file.read(4 * MAX_CHARACTERS + 4)
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = content.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
        # Old editors end a file with Ctrl-Z.
        return cls(text.rstrip("\x1a"), path)

    def at(self, start: int, text: str = "") -> "Token":
        """Return a token for a position, or for the piece of text that starts there."""
        return Token("text", text, start, self)

    def tokens(self, pattern: re.Pattern[str], start: int = 0, end: int = -1) -> Iterator["Token"]:
        """Yield the tokens between two positions, without spaces and comments."""
        for match in pattern.finditer(self.text, start, len(self.text) if end < 0 else end):
            if match.lastgroup != "skip":
                yield Token(str(match.lastgroup), match.group(), match.start(), self)


class Token(NamedTuple):
    """A name, number, label or symbol, and the place at which it starts."""

    kind: str
    text: str
    start: int
    source: Source

    @property
    def end(self) -> int:
        """The position after the token."""
        return self.start + len(self.text)

    @property
    def original(self) -> "Token":
        """The token at the place where the user wrote it, before any macros."""
        source, start = self.source, self.start
        while source.origins:
            piece = bisect.bisect_right(source.origins, start, key=lambda x: x[0]) - 1
            first, source, origin, is_copy = source.origins[piece]
            start = origin + (start - first) * is_copy
        return self._replace(start=start, source=source)

    @property
    def line(self) -> int:
        """The number of the token's line, from 1."""
        *_, start, source = self.original
        return source.text.count("\n", 0, start) + 1

    @property
    def place(self) -> str:
        """The token's file and line, in words."""
        path = self.original.source.path
        return f"{path.name}, line {self.line}" if path else f"line {self.line}"

    def error(self, message: str) -> EquationError:
        """Return an error that gives the token's file, line and column, and shows the place."""
        *_, start, source = self.original
        first = source.text.rfind("\n", 0, start) + 1
        shown = max(first, start - 60)
        excerpt = source.text[shown : start + 40].split("\n")[0].rstrip()
        excerpt = "".join(x if x.isprintable() else " " for x in excerpt)
        return EquationError(
            f"In {self.place}, column {start - first + 1}: {message}\n"
            f"    {excerpt}\n    {' ' * (start - shown)}^"
        )


class Rewriting:
    """A text that is put together from pieces of others, and remembers where each came from."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._origins: list[tuple] = []
        self._length = 0

    def copy(self, source: Source, start: int, end: int) -> None:
        """Append a part of a source."""
        self.insert(source.text[start:end], source.at(start), is_copy=True)

    def insert(self, text: str, token: Token, is_copy: bool = False) -> None:
        """Append text that stands for a token."""
        self._pieces.append(text)
        self._origins.append((self._length, token.source, token.start, is_copy))
        self._length += len(text)
        if self._length > MAX_CHARACTERS:
            raise token.error(
                f"Expanded, the text passes the limit of {MAX_CHARACTERS:,} characters."
            )

    def finish(self) -> Source:
        """Return the whole text."""
        return Source("".join(self._pieces), origins=self._origins)


class LimitError(EquationError):
    """A text asks for too much work. Unlike other errors, this one is never put off."""


class Budget:
    """The work that reading a file may take."""

    def __init__(self) -> None:
        self._spent = 0.0

    def spend(self, token: Token, operations: float = 1, depth: int = 0) -> None:
        """Count work that a token causes at some depth, and refuse too much of either."""
        self._spent += operations
        if not self._spent <= MAX_OPERATIONS:
            problem = f"Loops and arithmetic pass the limit of {MAX_OPERATIONS:,} operations here."
        elif depth > MAX_DEPTH:
            problem = f"Files, loops, conditions and calls may be nested at most {MAX_DEPTH} deep."
        else:
            return
        raise LimitError(str(token.error(problem)))


def included(token: Token, name: str, folders: Iterable[Path]) -> Source:
    """Read the file that a token names, from the first folder that has it."""
    try:
        paths = [folder / name.replace("\\", "/") for folder in folders]
        return Source.read(next((x for x in paths if x.is_file()), paths[0]))
    except (OSError, ValueError) as error:
        raise token.error(f"This file cannot be read. {error}") from None


def split(tokens: Sequence[Token], separator: str = ",") -> list[list[Token]]:
    """Split tokens at each separator that is outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if token.text == separator and depth <= 0:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def listing(items: Iterable[object], quote: str = "`") -> str:
    """List a few names for a message."""
    items = list(items)
    shown = ", ".join(f"{quote}{x}{quote}" for x in items[:12])
    return shown + (f" and {len(items) - 12} more" if len(items) > 12 else "")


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
