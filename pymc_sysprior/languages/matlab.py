"""The values of MATLAB's plain arithmetic, as model files and data files use it.

This is a calculator with a fixed list of functions, and no MATLAB: there are no loops, and no code
of the user's is run. A value is a matrix, a text, a list (for a cell array) or a dict (for a
structure). A name whose value cannot be found holds the error instead, which is raised if it is
used.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.special

from pymc_sysprior.languages.description import Node, Value
from pymc_sysprior.languages.expressions import FUNCTIONS, call, levels
from pymc_sysprior.languages.scripts import ScriptParser
from pymc_sysprior.languages.source import (
    Budget,
    EquationError,
    LimitError,
    Source,
    Token,
    split,
    token_pattern,
)

# So many elements of an array count as one operation, which allows arrays of some 100 MB in all.
_ELEMENTS = 10
PATTERN = token_pattern(
    r"/\*.*?\*/ | (?<![^\n])[ \t]*%\{[ \t]*\n.*?%\} | (?://|%)[^\n]* | \.\.\.[^\n]*\n?",
    r"(?P<operator>(?<=[\w)\]}'.])' | \.[*/^'])",
)
_PARSER_LEVELS = levels(
    "|| or", "&& and", "|", "&", "== != ~= < > <= >= in", ":", "+ -", "* / .* ./ \\"
)
_CONSTANTS = {
    "pi": math.pi, "inf": math.inf, "Inf": math.inf, "nan": math.nan, "NaN": math.nan,
    "eps": 2.0**-52, "true": 1.0, "false": 0.0, "True": 1.0, "False": 0.0,
}  # fmt: skip
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    ".*": np.multiply, "./": np.divide, ".^": np.power, "**": np.power,
    "<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal, "~=": np.not_equal, "not": np.logical_not,
    "&": np.logical_and, "|": np.logical_or,
    "max": np.fmax, "min": np.fmin, "atan2": np.arctan2, "exp": np.exp, "log": np.log,
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "erf": scipy.special.erf, "erfc": scipy.special.erfc,
    "erfcinv": scipy.special.erfcinv, "gamma": scipy.special.gamma,
    "floor": np.floor, "ceil": np.ceil, "fix": np.trunc, "mod": np.mod, "real": np.real,
    "imag": np.imag, "isnan": np.isnan, "isinf": np.isinf, "gammaln": scipy.special.gammaln,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
}  # fmt: skip


def _along(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Apply a function down the columns of a matrix, or along a row vector."""
    return lambda x: function(x, axis=int(len(x) == 1))


def _equal(a: Any, b: Any) -> bool:
    return np.array_equal(a, b)


_OTHERS: dict[str, Callable[..., Any]] = {
    "sum": _along(np.sum), "mean": _along(np.mean), "prod": _along(np.prod),
    "cumsum": _along(np.cumsum), "cumprod": _along(np.cumprod), "diff": _along(np.diff),
    "max": _along(np.nanmax), "min": _along(np.nanmin), "inv": np.linalg.inv, "det": np.linalg.det,
    "roots": lambda x: np.roots(x.ravel())[:, None], "chol": lambda x: np.linalg.cholesky(x.T).T,
    "diag": lambda x: np.diagflat(x) if 1 in x.shape else np.diag(x)[:, None],
    "length": lambda x: max(x.shape) if isinstance(x, np.ndarray) else len(x), "numel": np.size,
    "size": lambda x, axis=None: x.shape if axis is None else x.shape[int(axis.item()) - 1],
    "isempty": lambda x: not np.size(x) or _equal(x, ""), "strcmp": _equal, "isequal": _equal,
    "strcmpi": lambda a, b: a.lower() == b.lower(), "upper": str.upper, "lower": str.lower,
    "setdiff": np.setdiff1d, "in": lambda x, items: any(_equal(x, y) for y in items),
    "transpose": lambda x: x.conj().T, "\\": np.linalg.solve,
}  # fmt: skip
_FILLED: dict[str, Any] = {"zeros": np.zeros, "ones": np.ones, "eye": lambda shape: np.eye(*shape)}


def as_value(value: Any) -> Any:
    """Return a Python object as the calculator holds it."""
    if isinstance(value, list | tuple | range) and any(isinstance(x, str) for x in value):
        return [as_value(x) for x in value]
    if isinstance(value, str | dict | EquationError):
        return value
    array = np.atleast_2d(value)
    return array if array.dtype.kind in "bc" else array.astype(float)


def parse(tokens: list[Token]) -> Node:
    """Read an expression. Inside square and curly brackets, spaces and new lines separate."""
    spelled: list[Token] = []
    brackets = [""]
    for previous, token in zip([tokens[0], *tokens], tokens, strict=False):
        gap = token.source.text[previous.end : token.start]
        ended = previous.kind in ("name", "number", "label") or previous.text in ")]}'"
        if gap and ended and brackets[-1] in ("[", "{"):
            signed = token.text in "+-" and not token.source.text[token.end :][:1].isspace()
            if "\n" in gap and "..." not in gap:
                spelled.append(token._replace(kind="symbol", text=";"))
            elif signed or token.kind in ("name", "number", "label") or token.text in "([{":
                spelled.append(token._replace(kind="symbol", text=","))
        if token.text in ("(", "[", "{"):
            brackets.append(token.text)
        elif token.text in (")", "]", "}") and len(brackets) > 1:
            brackets.pop()
        spelled.append(token)
    return ScriptParser(_PARSER_LEVELS).expression(spelled)


def read_line(source: Source, start: int) -> tuple[list[list[Token]], int]:
    """Return the statements of the line at a position, and its end. Brackets can continue it."""
    tokens: list[Token] = []
    depth, end = 0, start
    for token in source.tokens(PATTERN, start):
        gap = source.text[end : token.start]
        if tokens and depth <= 0 and gap.count("\n") > gap.lstrip().startswith("..."):
            break
        tokens.append(token)
        depth, end = depth + (token.text in ("[", "{")) - (token.text in ("]", "}")), token.end
    found = [x for part in split(tokens, ";") for x in split(part) if x]
    return found, end if tokens else len(source.text)


def read_script(source: Source, start: int = 0, end: int = -1) -> Iterator[list[Token]]:
    """Yield the statements between two positions."""
    while start < (len(source.text) if end < 0 else end):
        found, start = read_line(source, start)
        yield from (x for x in found if end < 0 or x[0].start < end)


def read_mat(path: Path) -> dict[str, Any]:
    """Return the matrices of numbers in a .mat file, and an empty structure for anything else."""
    try:
        if sum(math.prod(x[1]) for x in scipy.io.whosmat(path)) > 10**7:
            raise ValueError("It holds more than ten million numbers.")
        content = scipy.io.loadmat(path)
    # SciPy's reader raises errors of many kinds for a file that is damaged.
    except Exception as error:
        raise ValueError(f"{path.name} cannot be read; save it with `-v7`. {error}") from None
    return {
        name: as_value(x) if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" else {}
        for name, x in content.items()
        if not name.startswith("__")
    }


class Workspace:
    """Values by name. One that is absent or unknown may be made up for by the ``given`` ones."""

    def __init__(self, budget: Budget, given: Mapping[str, Any]) -> None:
        self.budget, self.given = budget, given
        self.values: dict[str, Any] = {}
        self.used: set[str] = set()
        self._first: Mapping[str, Any] = {}
        # Why a name might have a value although none is known.
        self.doubt: EquationError | None = None

    def attempt(self, tokens: list[Token] | Node, first: Mapping[str, Any] | None = None) -> Any:
        """Return a value, or the error that stands for it. Names in ``first`` go before others."""
        try:
            return self.evaluate(tokens if isinstance(tokens, Node) else parse(tokens), first)
        except LimitError:
            raise
        except EquationError as error:
            return error.with_traceback(None)

    def evaluate(self, node: Node, first: Mapping[str, Any] | None = None) -> Any:
        """Return the value of a tree."""
        self._first = first or {}
        with np.errstate(all="ignore"):
            return self._value(node)

    def _value(self, node: Node) -> Any:
        chain = []
        while node.operands and node.kind not in ("call", "(", "[", "{"):
            chain.append(node)
            node = node.operands[0]
        try:
            value = self._leaf(node)
            for node in reversed(chain):
                self.budget.spend(node.token)
                value = as_value(self._apply(node, value))
        except EquationError:
            raise
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ):
            raise node.token.error("This is beyond the plain arithmetic that is read.") from None
        return value

    def lookup(self, name: str) -> Any:
        """Return what a name holds, or None."""
        value = self._first.get(name, self.values.get(name))
        if isinstance(value, EquationError | None) and name in self.given:
            self.used.add(name)
            return as_value(self.given[name])
        return value

    def _leaf(self, node: Node) -> Any:
        self.budget.spend(node.token)
        if node.kind in ("number", "text"):
            return as_value(node.value)
        if node.kind in ("(", "[", "{"):
            return self._join(node, [[self._value(x) for x in y.operands] for y in node.operands])
        name = node.value if isinstance(node.value, str) else node.value[0]
        value = self.lookup(name)
        if isinstance(value, EquationError):
            raise value.with_traceback(None)
        if value is not None and node.operands:
            return as_value(self._select(value, node))
        if value is not None or (name in _CONSTANTS and not node.operands):
            return as_value(_CONSTANTS[name]) if value is None else value
        if node.kind == "call":
            return as_value(self._call(node, name.lower()))
        raise self.doubt or node.token.error(f"`{name}` has no value here.")

    def _join(self, node: Node, rows: list[list[Any]]) -> Any:
        items = [x for row in rows for x in row]
        self.budget.spend(node.token, sum(_size(x) for x in items) / _ELEMENTS)
        texts = [x for x in items if isinstance(x, str)]
        if texts and node.kind == "[" and node.operands[0].operands[0].token.text[0] != '"':
            return "".join(items)
        if texts or node.kind != "[":
            return items
        filled = [kept for row in rows if (kept := [x for x in row if x.size])]
        return np.vstack([np.hstack(row) for row in filled]) if filled else np.zeros((0, 0))

    def _call(self, node: Node, name: str) -> Any:
        token, count = node.token, len(node.operands)
        if name in FUNCTIONS and not (name in _OTHERS and count == 1):
            return self._value(call(name, token, list(node.operands)))
        if name not in (*ELEMENTWISE, *_OTHERS, *_FILLED, "range"):
            raise token.error(f"MATLAB's functions are not run, so `{node.value}` has no value.")
        arguments = [self._value(x) for x in node.operands]
        if name == "range":
            start, stop = [0] * (count == 1) + [x.item() for x in arguments]
            return self._range(token, start, 1, stop - 1)
        if name in _FILLED:
            shape = [int(x) for x in np.concatenate(arguments, axis=None)]
            self.budget.spend(token, abs(math.prod((shape * 2)[: max(2, len(shape))])) / _ELEMENTS)
            return _FILLED[name]((shape * 2)[: max(2, len(shape))])
        return self._function(token, name, arguments, elementwise=name not in _OTHERS)

    def _function(self, token: Token, name: str, arguments: list[Any], elementwise: bool) -> Any:
        sizes = [_size(x) for x in arguments]
        if not elementwise:
            power = {"roots": 2.5, "diag": 2, "inv": 1.2, "det": 1.2, "\\": 1.2}.get(name, 1)
            self.budget.spend(token, sum(sizes) ** power / _ELEMENTS)
            return _OTHERS[name](*arguments)
        if len(arguments) != getattr(ELEMENTWISE[name], "nin", 1):
            raise TypeError
        if max(sizes) > 1:
            self.budget.spend(token, np.broadcast(*arguments).size / _ELEMENTS)
        return ELEMENTWISE[name](*(x + 0.0 for x in arguments))

    def _range(self, token: Token, start: Any, step: Any, stop: Any) -> Any:
        if isinstance(start, str):
            return [chr(x) for x in range(ord(start), min(ord(stop), 255) + 1)]
        start, step, stop = (np.asarray(x).item() for x in (start, step, stop))
        count = max(math.floor((stop - start) / step + 1e-10) + 1, 0)
        self.budget.spend(token, count / _ELEMENTS)
        return start + step * np.arange(count)

    def _apply(self, node: Node, left: Any) -> Any:
        kind, token = node.kind, node.token
        if kind == "field":
            return left[node.value]
        if kind in ("&&", "and", "||", "or"):
            settled = is_true(left) == (kind in ("||", "or"))
            return is_true(left if settled else self._value(node.operands[1]))
        if kind == ":" and node.operands[0].kind == ":":
            start, step = map(self._value, node.operands[0].operands)
            return self._range(token, start, step, self._value(node.operands[1]))
        values = [left, *map(self._value, node.operands[1:])]
        if kind == ":":
            return self._range(token, left, 1, values[1])
        if kind == "index":
            return left[_positions(values[1]).item()]
        if isinstance(left, str) and kind in ("+", "==", "!=", "~="):
            self.budget.spend(token, sum(map(_size, values)) / _ELEMENTS)
            return operator.add(*values) if kind == "+" else _equal(*values) == (kind == "==")
        if kind in ("*", "/", "^", "**") and (values[1].size > 1 or kind in ("^", "**")):
            # These mean more than their elementwise forms if they join two matrices.
            if kind == "*" and left.size > 1:
                self.budget.spend(token, len(left) * values[1].size / _ELEMENTS)
                return (left + 0.0) @ values[1]
            if kind != "*" and left.size * values[1].size > 1:
                raise TypeError
        return self._function(token, kind, values, elementwise=kind in ELEMENTWISE)

    def _indices(self, array: np.ndarray, node: Node) -> tuple[np.ndarray, ...]:
        """Return the places that the arguments of a call select, as NumPy takes them."""
        lengths = array.shape if len(node.operands) == 2 else (array.size,)
        outer, found = self._first, []
        for length, index in zip(lengths, node.operands, strict=True):
            self._first = {**outer, "end": as_value(length), ":": as_value(range(1, length + 1))}
            found.append(_positions(self._value(index)))
        self._first = outer
        self.budget.spend(node.token, (array.size + math.prod(map(len, found))) / _ELEMENTS)
        return np.ix_(*found) if len(found) == 2 else np.unravel_index(found[0], array.shape, "F")

    def _select(self, array: np.ndarray, node: Node) -> np.ndarray:
        chosen = array[self._indices(array, node)]
        is_column = len(array) > 1 and array.shape[1] == 1
        return (
            chosen[:, None]
            if chosen.ndim == 1 and (is_column or node.operands[0].value == ":")
            else chosen
        )

    def assign(self, target: list[Token], value: Any) -> None:
        """Set a name, or some elements of a matrix. Any other target leaves its names unknown."""
        name = target[0].text
        if len(target) > 1 and not isinstance(value, EquationError):
            try:
                self._first, node, array = {}, parse(target), self.values[name] + 0.0
                places = self._indices(array, node)
                array[places] = (
                    value if value.size == 1 else value.real.reshape(array[places].shape)
                )
                value = array
            except LimitError:
                raise
            except (AttributeError, LookupError, TypeError, ValueError):
                value = target[0].error(
                    "This assignment is beyond the plain arithmetic that is read."
                )
        self.values |= dict.fromkeys([x.text for x in target] if name == "[" else [name], value)


def _size(value: Any) -> int:
    if isinstance(value, list):
        return len(value) + sum(map(_size, value))
    return value.size if isinstance(value, np.ndarray) else len(value)


def _positions(index: np.ndarray) -> np.ndarray:
    if index.dtype == bool:
        return np.flatnonzero(index.ravel("F"))
    if (index % 1).any() or (index < 1).any():
        raise IndexError
    return index.ravel("F").astype(int) - 1


def is_true(value: Any) -> bool:
    """Tell whether a value is not empty, and has no zero."""
    return bool(value.size and value.all()) if isinstance(value, np.ndarray) else bool(value)


def as_number(value: Any, token: Token) -> Value:
    """Return a value as one real number, or else an error."""
    if isinstance(value, EquationError):
        return value
    if isinstance(value, np.ndarray) and value.size == 1 and not value.imag.any():
        return float(value.real.item())
    return token.error("This is not one real number.")


def number_of(text: str, token: Token) -> float:
    """Return the number that the text of an option comes to. Errors point at the token."""
    tokens = list(Source(text).tokens(PATTERN))
    if tokens and isinstance(x := as_number(Workspace(Budget(), {}).attempt(tokens), token), float):
        return x
    raise token.error(f"An option of this command must be a number, and not `{text[:100]}`.")
