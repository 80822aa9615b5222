"""Dynare's macro language, which turns the text of a file into another text.

A value is a float, a bool, a str, a list (for an array) or a tuple.
"""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_sysprior.languages.description import Node
from pymc_sysprior.languages.expressions import levels
from pymc_sysprior.languages.matlab import Workspace
from pymc_sysprior.languages.scripts import ScriptParser
from pymc_sysprior.languages.source import (
    Budget,
    EquationError,
    LimitError,
    Rewriting,
    Source,
    Token,
    included,
    token_pattern,
)

_DIRECTIVE = re.compile(r"^[ \t]*@#[ \t]*(\w*)((?:\\\\[ \t]*(?://.*)?\n|.)*)\n?", re.MULTILINE)
_OPTIONS = re.compile(r"\s*//\s*--\+\s*options:([^\n]*?)\+--")
_INSERTION = re.compile(r'@\{((?:"[^"\n]*"|[^}"\n@])*)\}')
_PATTERN = token_pattern(r"(?://|%)[^\n]* | /\*.*?\*/ | \\\\ | ;\s*$", "(?!)")
_LEVELS = levels("when", "for", "||", "&&", "== !=", "< > <= >=", "in", ":", "|", "&", "+ -", "* /")
_COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, ">": operator.gt, "<=": operator.le,
    ">=": operator.ge,
}  # fmt: skip
_ARITHMETIC = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow,
}  # fmt: skip


def _single(x: Any) -> Any:
    [x] = x if isinstance(x, list | tuple) else [x]
    return x


def _show(x: Any) -> str:
    if isinstance(x, list | tuple):
        return ("[{}]" if isinstance(x, list) else "({})").format(", ".join(map(_show, x)))
    return str(x).lower() if isinstance(x, bool) else x if isinstance(x, str) else f"{x + 0.0:.15g}"


_CASTS: dict[str, Callable[[Any], Any]] = {
    "bool": lambda x: bool(_single(x)),
    "real": lambda x: float(_single(x)),
    "string": _show,
    "tuple": lambda x: tuple(x) if isinstance(x, list | tuple) else (x,),
    "array": lambda x: list(x) if isinstance(x, list | tuple) else [x],
}
_TYPES = {"boolean": bool, "real": float, "string": str, "tuple": tuple, "array": list}
_FUNCTIONS: dict[str, Callable[..., Any]] = _CASTS | {
    "length": lambda x: float(len(x)), "empty": lambda x: not len(x),
    "isempty": lambda x: not len(x),
    "sum": math.fsum, "mod": math.fmod, "lgamma": math.lgamma, "trunc": lambda x: float(int(x)),
}  # fmt: skip


class _Directive(NamedTuple):
    """A directive, or plain text. A loop or a condition has its branches, each with its body."""

    word: str
    head: Token
    end: int
    branches: list[tuple["_Directive", list["_Directive"]]]


def _outline(source: Source) -> list[_Directive]:
    """Split a text at its directives, and nest them."""
    top: list[_Directive] = []
    opened: list[_Directive] = []
    position = 0
    for match in [*_DIRECTIVE.finditer(source.text), None]:
        body = opened[-1].branches[-1][1] if opened else top
        body.append(
            _Directive("", source.at(position), match.start() if match else len(source.text), [])
        )
        if match is None:
            break
        position, word = match.end(), match[1].lower()
        directive = _Directive(word or "?", source.at(match.start(1), match[1]), match.end(2), [])
        if word in ("elseif", "else", "endif", "endfor"):
            if not opened or (opened[-1].word == "for") != (word == "endfor"):
                raise directive.head.error(f"This `@#{word}` belongs to no open directive.")
            if word.startswith("end"):
                opened.pop()
            else:
                opened[-1].branches.append((directive, []))
            continue
        body.append(directive)
        if word in ("if", "ifdef", "ifndef", "for"):
            directive.branches.append((directive, []))
            opened.append(directive)
    if opened:
        raise opened[-1].head.error(f"This `@#{opened[-1].word}` is never closed.")
    return top


def _from_python(value: Any, name: str) -> Any:
    if isinstance(value, list | tuple | range | np.ndarray):
        items = [_from_python(x, name) for x in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, bool | np.bool_ | str):
        return value if isinstance(value, str) else bool(value)
    if not isinstance(value, int | float | np.number):
        raise TypeError(f"`defines[{name!r}]` must be a number, a string or a list, not {value!r}.")
    return float(value)


class Macros:
    """Expands a file. The ``defines`` hold throughout, whatever the file defines."""

    def __init__(self, path: Path, defines: Mapping[str, Any], budget: Budget) -> None:
        self._defines = {name: _from_python(x, name) for name, x in defines.items()}
        self._values: dict[str, Any] = {"true": True, "false": False} | self._defines
        self._functions: dict[str, tuple[list[str], Node]] = {}
        self._trees: dict[tuple[Source, int], Node] = {}
        self._folders, self._budget, self._depth = [path.parent], budget, 0
        self._output = Rewriting()
        self.unused = set(defines)
        source = Source.read(path)
        if match := _OPTIONS.match(source.text):
            self._follow_options(source, *match.span(1))
        self._expand(_outline(source))
        self.source = self._output.finish()

    def _follow_options(self, source: Source, start: int, end: int) -> None:
        """Take ``-Dname=value`` and ``-Ifolder`` from the options in a file's first line."""
        for match in re.compile(r'(-[DI])((?:"[^"]*"|[^\s,])+)').finditer(source.text, start, end):
            if match[1] == "-D":
                self._define(source.at(match.start(), "-D"), match.end())
            else:
                self._folders.append(self._folders[0] / match[2].strip('"'))

    def _expand(self, body: list[_Directive]) -> None:
        self._depth += 1
        for directive in body:
            self._budget.spend(directive.head, 3, self._depth)
            word, head = directive[:2]
            if not word:
                self._write(head.source, head.start, directive.end)
            elif word == "for":
                for _ in self._loop(self._tree(head, directive.end)):
                    self._expand(directive.branches[0][1])
            elif directive.branches:
                self._expand(next((x for test, x in directive.branches if self._holds(test)), []))
            elif word == "define":
                self._define(head, directive.end)
            elif word in ("include", "includepath", "error"):
                self._use_text(word, head, _show(self._value(self._tree(head, directive.end))))
            elif word not in ("echo", "echomacrovars", "line"):
                raise head.error(f"`@#{head.text}` is not a macro directive.")
        self._depth -= 1

    def _use_text(self, word: str, head: Token, text: str) -> None:
        if word == "error":
            raise head.error(f"The file stops with this message: {text[:500]}")
        if word == "includepath":
            self._folders.append(self._folders[0] / text)
            return
        source = included(head, text, [*self._folders, (head.source.path or Path()).parent])
        self._budget.spend(head, 100 + len(source.text) / 10)
        self._expand(_outline(source))
        self._output.insert("\n", head)

    def _write(self, source: Source, start: int, end: int) -> None:
        for match in _INSERTION.finditer(source.text, start, end):
            head = source.at(match.start(), "@{")
            try:
                text = _show(self._value(self._tree(head, match.end(1))))
            except EquationError as error:
                before = source.text[source.text.rfind("\n", 0, head.start) + 1 : head.start]
                if isinstance(error, LimitError) or not re.search("//|%", before):
                    raise
                # In a comment it does no harm.
                self._budget.spend(head, 1000)
                continue
            self._output.copy(source, start, match.start())
            self._output.insert(text, head)
            start = match.end()
        self._output.copy(source, start, end)

    def _tree(self, head: Token, end: int) -> Node:
        """Parse what follows a token, once however often a loop comes by."""
        key = head.source, head.start
        if key not in self._trees:
            if not (tokens := list(head.source.tokens(_PATTERN, head.end, end))):
                raise head.error("An expression is missing here.")
            self._trees[key] = ScriptParser(_LEVELS, tuple(_CASTS)).expression(tokens)
        return self._trees[key]

    def _holds(self, test: _Directive) -> bool:
        if test.word == "else":
            return True
        node = self._tree(test.head, test.end)
        if test.word in ("ifdef", "ifndef"):
            return self._is_defined(node) == (test.word == "ifdef")
        return self._is_true(node)

    def _is_defined(self, node: Node) -> bool:
        self.unused.discard(node.value)
        return node.value in self._values or node.value in self._functions

    def _is_true(self, node: Node) -> bool:
        if not isinstance(value := self._value(node), bool | float):
            raise node.token.error("A condition must be a number, or true or false.")
        return bool(value)

    def _define(self, head: Token, end: int) -> None:
        tokens = list(head.source.tokens(_PATTERN, head.end, end))
        self._budget.spend(head, len(tokens))
        mark = next((i for i, x in enumerate(tokens) if x.text == "="), None)
        if not tokens or tokens[0].kind != "name" or (mark is None and len(tokens) > 1):
            raise head.error("Write `@#define name = expression`.")
        name = tokens[0].text
        if mark is not None and mark > 1:
            arguments = [x.text for x in tokens[1:mark] if x.kind == "name"]
            self._functions[name] = arguments, self._tree(tokens[mark], end)
        elif name not in self._defines:
            self._values[name] = self._value(self._tree(tokens[mark], end)) if mark else 1.0

    def _loop(self, node: Node) -> Iterator[Any]:
        """Go through ``names in array when condition``, and yield each element once it is named."""
        node, condition = node.operands if node.kind == "when" else (node, None)
        if node.kind != "in" or not isinstance(items := self._value(node.operands[1]), list):
            raise node.token.error("A loop has the form `name in array`.")
        names = [x.value for x in node.operands[0].walk() if x.kind == "name"][::-1]
        for item in items:
            self._budget.spend(node.token, 4)
            parts = item if len(names) > 1 and isinstance(item, tuple) else (item,)
            if len(parts) != len(names):
                raise node.token.error(f"{len(names)} names cannot hold {_show(item)[:100]}.")
            self._values.update(zip(names, parts, strict=True))
            if condition is None or self._is_true(condition):
                yield item

    def _value(self, node: Node) -> Any:
        try:
            value = self._evaluate(node)
        except EquationError:
            raise
        except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError):
            raise node.token.error(
                "The macro language cannot apply this to these values."
            ) from None
        self._budget.spend(node.token, 1 + _size(value) / 10)
        return value

    def _evaluate(self, node: Node) -> Any:
        kind, operands = node.kind, node.operands
        if kind in ("number", "text"):
            return node.value
        if kind == "name":
            if not self._is_defined(node):
                raise node.token.error(
                    f"The macro variable `{node.value}` is not defined. Pass it in `defines`."
                )
            return self._values[node.value]
        if kind == "call":
            return self._call(node)
        if kind in ("(", "["):
            items = [x for row in operands for x in row.operands]
            if kind == "[" and len(items) == 1 and items[0].kind in ("for", "when"):
                return self._comprehension(items[0])
            return (list if kind == "[" else tuple)(map(self._value, items))
        if kind in ("not", "&&", "||"):
            truths = map(self._is_true, operands)
            return not next(truths) if kind == "not" else (all if kind == "&&" else any)(truths)
        if kind == ":":
            ends = (*operands[0].operands, operands[1]) if operands[0].kind == ":" else operands
            start, *step, stop = map(self._value, ends)
            count = math.floor((stop - start) / (size := step[0] if step else 1.0) + 1e-10) + 1
            self._budget.spend(node.token, max(count, 0))
            return [start + size * i for i in range(count)]
        return self._combine(node, *map(self._value, operands))

    def _comprehension(self, node: Node) -> list[Any]:
        mapping = node.operands[0] if node.kind == "when" else node
        if mapping.kind != "for":
            return list(self._loop(node))
        result, loop = mapping.operands
        loop = loop if mapping is node else node._replace(operands=(loop, node.operands[1]))
        return [self._value(result) for _ in self._loop(loop)]

    def _call(self, node: Node) -> Any:
        name = node.value
        if name == "defined":
            return self._is_defined(node.operands[0])
        values = [self._value(x) for x in node.operands]
        if name in self._functions:
            (names, body), outer = self._functions[name], self._values
            self._values, self._depth = (
                outer | dict(zip(names, values, strict=True)),
                self._depth + 1,
            )
            self._budget.spend(node.token, 1 + len(outer) / 50, self._depth)
            try:
                return self._value(body)
            finally:
                self._values, self._depth = outer, self._depth - 1
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*values)
        if name.removeprefix("is") in _TYPES:
            return isinstance(values[0], _TYPES[name.removeprefix("is")])
        numbers = tuple(Node("number", node.token, value=x + 0.0) for x in values)
        return float(Workspace(self._budget, {}).evaluate(node._replace(operands=numbers)).item())

    def _combine(self, node: Node, a: Any, *others: Any) -> Any:
        kind = node.kind
        b: Any = others[0] if len(others) == 1 else list(others)
        if kind == "index":
            places = [x for y in others for x in (y if isinstance(y, list) else [y])]
            if any(x % 1 or x < 1 for x in places):
                raise IndexError
            items = [a[int(x) - 1] for x in places]
            return (
                "".join(items) if isinstance(a, str) else items if isinstance(b, list) else items[0]
            )
        if kind in _COMPARISONS or kind == "in":
            return a in b if kind == "in" else _COMPARISONS[kind](a, b)
        if not isinstance(a, list):
            return _ARITHMETIC[kind](*((a, b) if isinstance(a, str) else (a + 0.0, b + 0.0)))
        if kind == "+":
            return a + b
        if kind == "^":
            self._budget.spend(node.token, max(len(a), 2) ** min(abs(b), 100.0))
            factors = [a] * int(b)
        else:
            self._budget.spend(node.token, len(a) * len(b) / (1 if kind == "*" else 20))
            factors = [a, b]
        if kind in ("*", "^"):
            return [sum(map(_CASTS["tuple"], x), ()) for x in itertools.product(*factors)]
        if kind == "|":
            return a + [x for x in b if x not in a]
        return [x for x in a if (x in b) == {"&": True, "-": False}[kind]]


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return len(value) + sum(_size(x) for x in value if not isinstance(x, float))
    return len(value) if isinstance(value, str) else 0
