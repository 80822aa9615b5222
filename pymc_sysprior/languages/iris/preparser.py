"""IRIS's comments, loops, conditions, imports and substitutions, which turn a text into another."""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.source import EquationError, Rewriting, Source, included

LABEL = r"""(?:'[^'\n]*'|"[^"\n]*")"""
# IrisPie's comments start with `#`, which IRIS has in `=#`, `min#` and names such as `?#`.
_COMMENT = re.compile(rf"{LABEL}|(?P<block>[%#]\{{)|(?P<line>(?:%|(?<![=?])(?<!min)#|\.\.\.|\\).*)")
_CONTROL = re.compile(
    rf"{LABEL}|!(?P<word>for|if|switch|export|function|import|elseif|else|case|otherwise|end)(?![a-z])"
)
_OPENING = ("for", "if", "switch", "export", "function")
_INSERTION = re.compile(r"\$\[(.*?)\]\$|<([^<>;\n]+)>")
_LOOP = re.compile(r"\s*(?:(\?[^\s=!]*)\s*=)?([^!]*)!do")
_CONDITION = re.compile(r"([^;\n]*?)(?:;|!then\b|(?=\n)|\Z)")
_SUBSTITUTIONS = re.compile(r"!substitutions[\w-]*((?:![!t]|[^!])*?)(?=!(?!ttrend)[a-z]|\Z)")
_SUBSTITUTION = re.compile(r"(\w+)\s*:?=([^;]*);")


def _replaced(
    source: Source, pattern: re.Pattern[str], text: Callable[[re.Match[str]], str]
) -> Source:
    output, position = Rewriting(), 0
    for match in pattern.finditer(source.text):
        output.copy(source, position, match.start())
        output.insert(text(match), source.at(match.start()))
        position = match.end()
    output.copy(source, position, len(source.text))
    return output.finish()


def _part(source: Source, start: int, end: int) -> Source:
    return Source(source.text[start:end], origins=[(0, source, start, True)])


def _without_comments(source: Source) -> Source:
    output, position, start = Rewriting(), 0, 0
    while match := _COMMENT.search(source.text, position):
        position = match.end()
        if match["block"]:
            depth = 0
            for mark in re.compile(match["block"][0] + "[{}]").finditer(source.text, match.start()):
                if not (depth := depth + (1 if mark[0][1] == "{" else -1)):
                    position = mark.end()
                    break
            else:
                raise source.at(match.start()).error("This comment is never closed.")
        if match.lastgroup:
            # A line that ends in `...` goes on with the next.
            position += match[0].startswith("...") and position < len(source.text)
            output.copy(source, start, match.start())
            output.insert(" ", source.at(match.start()))
            start = position
    output.copy(source, start, len(source.text))
    return output.finish()


def _words(value: Any) -> list[str]:
    if isinstance(value, list):
        return [word for x in value for word in _words(x)]
    return (
        [value]
        if isinstance(value, str)
        else [f"{x:.16g}" for x in np.real(value).ravel("F") + 0.0]
    )


def _clauses(source: Source, opener: re.Match[str]) -> Iterator[re.Match[str]]:
    """Yield the further keywords of the control that starts here, up to its ``!end``."""
    depth = 0
    for match in _CONTROL.finditer(source.text, opener.end()):
        if match["word"] not in (None, "import", *_OPENING) and not depth:
            yield match
            if match["word"] == "end":
                return
        depth += (match["word"] in _OPENING) - (match["word"] == "end")
    raise source.at(opener.start()).error(f"This `{opener[0]}` has no `!end`.")


class Preparser:
    """Expands a file. Its conditions and insertions are evaluated in a workspace."""

    def __init__(self, source: Source, workspace: matlab.Workspace) -> None:
        self._workspace, self._output = workspace, Rewriting()
        self._expand(_without_comments(source), 0)
        self.source = self._substitute(self._list(self._output.finish()))

    def _value(self, source: Source, start: int, end: int) -> Any:
        if not (tokens := list(source.tokens(matlab.PATTERN, start, end))):
            raise source.at(start).error("An expression is missing here.")
        try:
            return self._workspace.evaluate(matlab.parse(tokens))
        except EquationError as error:
            raise type(error)(
                f"{error}\nPass the values that the file's controls read in `defines`."
            ) from None

    def _inserted(self, source: Source) -> Source:
        """Replace ``<expression>`` by its value. In a label, what has no value stays."""

        def text(match: re.Match[str]) -> str:
            group = match.lastindex or 0
            try:
                return ", ".join(_words(self._value(source, *match.span(group))))
            except (EquationError, TypeError) as error:
                self._workspace.budget.spend(source.at(match.start()), 1000)
                before = source.text[source.text.rfind("\n", 0, match.start()) + 1 : match.start()]
                if before.count('"') % 2 or before.count("'") % 2:
                    return match[0]
                raise EquationError(str(error)) from None

        return _replaced(source, _INSERTION, text)

    def _expand(self, source: Source, depth: int) -> None:
        self._workspace.budget.spend(source.at(0), 10 + len(source.text) / 20, depth)
        position = start = 0
        while True:
            match = _CONTROL.search(source.text, position)
            if match and not match["word"]:
                position = match.end()
                continue
            plain = self._inserted(
                _part(source, start, match.start() if match else len(source.text))
            )
            self._output.copy(plain, 0, len(plain.text))
            if not match:
                return
            position = start = self._control(source, match, depth + 1)

    def _control(self, source: Source, match: re.Match[str], depth: int) -> int:
        """Expand the control that starts here, and return where it ends."""
        word, head = match["word"], source.at(match.start())
        if word == "import":
            if not (name := re.compile(r"\s*\(([^)\n]*)\)").match(source.text, match.end())):
                raise head.error("Write `!import(file)`.")
            folder = head.original.source.path.parent  # type: ignore[union-attr]
            file = self._inserted(_part(source, *name.span(1))).text.strip(" '\"")
            self._workspace.budget.spend(head, 100)
            self._expand(_without_comments(included(head, file, [folder])), depth)
            return name.end()
        if word not in _OPENING:
            raise head.error(f"This `!{word}` belongs to no open control.")
        clauses = [match, *_clauses(source, match)]
        if word == "for":
            if len(clauses) > 2 or not (loop := _LOOP.match(source.text, match.end())):
                raise head.error("Write `!for ?name = a, b !do … !end`.")
            body = _part(source, loop.end(), clauses[1].start())
            for item in re.findall(r"[^\s,;]+", self._inserted(_part(source, *loop.span(2))).text):
                self._expand(_with_item(body, loop[1] or "?", item), depth)
        elif word in ("if", "switch"):
            self._choose(source, clauses, depth)
        return clauses[-1].end()

    def _choose(self, source: Source, clauses: list[re.Match[str]], depth: int) -> None:
        subject: Any = None
        for clause, following in pairwise(clauses):
            start, holds = clause.end(), True
            if clause["word"] not in ("else", "otherwise"):
                condition = _CONDITION.match(source.text, start, following.start())
                assert condition is not None
                value, start = self._value(source, *condition.span(1)), condition.end()
                if clause["word"] == "switch":
                    subject = value
                    continue
                holds = (
                    np.array_equal(value, subject)
                    if clause["word"] == "case"
                    else matlab.is_true(value)
                )
            if holds:
                return self._expand(_part(source, start, following.start()), depth)

    def _list(self, source: Source) -> Source:
        """Replace ``!list(`tag)`` by the names that carry the tag, and drop the tags."""
        tagged: dict[str, dict[str, None]] = {}
        for name, tag in re.findall(r"\b(\w+)`(\w+)", source.text):
            tagged.setdefault(tag, {})[name] = None
        pattern = re.compile(r"!list\(\s*`(\w+)\s*\)|(?<=\w)`\w+")
        return _replaced(source, pattern, lambda x: ", ".join(tagged.get(x[1], ())))

    def _substitute(self, source: Source) -> Source:
        blocks = _SUBSTITUTIONS.findall(source.text)
        texts = {name: text for block in blocks for name, text in _SUBSTITUTION.findall(block)}
        source, depth = _replaced(source, _SUBSTITUTIONS, lambda _: " "), 0
        pattern = re.compile(rf"\$({'|'.join(texts) or '(?!)'})\$")
        while match := pattern.search(source.text):
            self._workspace.budget.spend(
                source.at(match.start()), len(source.text) / 20, depth := depth + 1
            )
            source = _replaced(source, pattern, lambda x: texts[x[1]])
        return source


def _with_item(body: Source, control: str, item: str) -> Source:
    """Put an item in the place of a loop's name, which may ask for upper or lower case."""
    forms, name = {control: item}, control[1:].strip("()")
    if name:
        forms |= {f"?.{name}": item.lower(), f"?:{name}": item.upper()}
        forms |= {f"?[{name}]": item.lower(), f"?{{{name}}}": item.upper()}
    return _replaced(body, re.compile("|".join(map(re.escape, forms))), lambda x: forms[x[0]])
