"""From an IRIS or IrisPie model file to a description."""

import graphlib
import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.description import Assignment, Description, Node, parameter
from pymc_sysprior.languages.expressions import Parser
from pymc_sysprior.languages.iris.preparser import Preparser
from pymc_sysprior.languages.source import (
    Budget,
    EquationError,
    Source,
    Token,
    declared_twice,
    listing,
    split,
    statements,
    token_pattern,
)

_PATTERN = token_pattern(
    r"(?<=[a-z])[({](?:\s*,?\s*:\w+)+\s*[)}]",
    r"(?P<keyword>![a-zA-Z]+(?:[_-][a-z]+)*) | (?P<spelling>!! | =\# | := | === | \+= | \.[*/^])",
)
_SPELLINGS = {"=#": "=", ":=": "=", "===": "=", ".*": "*", "./": "/", ".^": "^", "$": "&"}
# Each section by its keyword without hyphens, and the kind of name that it declares.
_NAMES = {
    "variables": "variable", "transitionvariables": "variable", "measurementvariables": "variable",
    "shocks": "shock", "transitionshocks": "shock", "unanticipatedshocks": "shock",
    "anticipatedshocks": "shock", "measurementshocks": "shock", "parameters": "parameter",
    "exogenousvariables": "parameter",
}  # fmt: skip
_EQUATIONS = ("equations", "transitionequations", "measurementequations")
_TRENDS = ("dtrends", "measurementtrends")
# These sections serve simulations and reports, and do not change the solution.
_IDLE = (
    "reporting", "reportingequations", "preprocessor", "postprocessor", "autoswapssimulate",
    "autoswapssteady", "autoexogenise", "autoexogenize", "dynamicautoexog", "steadyautoexog",
    "autoswaps",
)  # fmt: skip
_GROWTH = (
    "Growth in a nonlinear IRIS model is not supported: if variables have trends, write the model "
    "in their ratios and growth rates. Otherwise pass starting values in `parameters`."
)

Sections = list[tuple[str, Token, list[Token]]]


def read_iris(
    path: Path, defines: Mapping[str, Any], given: Mapping[str, Any], supplied: Collection[str]
) -> Description:
    """Read a file. ``supplied`` names have outside values, and ``given`` ones plain numbers."""
    workspace = matlab.Workspace(Budget(), {**given, **defines})
    sections = _sections(Preparser(Source.read(path), workspace).source)
    description = Description((), (), advice=_GROWTH)
    declared = _declare(sections, description, workspace)
    description.accepted = workspace.used
    if unused := [x for x in defines if x not in workspace.used]:
        warn(f"{path.name} does not use {listing(unused)} of `defines`.", InputWarning)
    if not (description.variables and description.shocks):
        lacking = "shock" if description.variables else "variable"
        raise EquationError(f"{path.name} declares no {lacking}. A system needs at least one.")
    names = dict.fromkeys(["pi", *description.values], "parameter")
    names |= dict.fromkeys(description.variables, "variable") | dict.fromkeys(
        description.shocks, "shock"
    )
    if "pi" not in declared:
        names["pi"] = "definition"
        token = sections[0][1]._replace(text="pi")
        description.definitions["pi"] = Assignment(token, Node("number", token, value=math.pi))
    links = [tokens for _, tokens in _statements(sections, ("links",), description)]
    _name_sizes(description, declared, names, [*supplied, *declared, *(x[0].text for x in links)])
    _link([x for x in links if x[0].text not in supplied], description, names)
    for key, table in ((x, y) for y in (description.sizes, description.correlations) for x in y):
        table[key] = Parser(names, True).expression([table[key].token])  # type: ignore[index]
    parser = Parser(names, True)
    for label, tokens in _statements(sections, _EQUATIONS, description):
        if tokens[0].text == "min" and not any(x.text in ("=", ",") for x in tokens):
            raise tokens[0].error(
                "Optimal policy is not supported. Write out its first-order conditions."
            )
        description.equations.append(parser.equation(tokens, label))
    _take_logs(sections, description)
    for _, tokens in _statements(sections, _TRENDS, description):
        _add_offset(tokens, description, parser)
    return description


def _sections(source: Source) -> Sections:
    """Split at the keywords. As in IRIS, what stands before the first is ignored."""
    sections: Sections = []
    known = (*_NAMES, *_EQUATIONS, *_TRENDS, *_IDLE, "logvariables", "links")
    for token in source.tokens(_PATTERN):
        word = token.text[1:].replace("-", "").replace("_", "")
        if token.kind != "keyword" or word in ("allbut", "ttrend"):
            for _, _, tokens in sections[-1:]:
                tokens.append(token._replace(text=_SPELLINGS.get(token.text, token.text)))
        elif word in known:
            sections.append((word, token, []))
        else:
            raise token.error(f"The section `{token.text[:100]}` is not supported.")
    return sections


def _label(token: Token) -> str:
    """Return a label without its quotes, and without the TeX name that may follow ``!!``."""
    return token.text[1:-1].partition("!!")[0].strip()


def _declare(
    sections: Sections, description: Description, workspace: matlab.Workspace
) -> dict[str, Token]:
    declared: dict[str, Token] = {}
    groups: dict[str, list[str]] = {}
    kinds: dict[str, str] = {}
    for word, keyword, tokens in sections:
        if word in _IDLE:
            description.notes.append(f"Left out: `{keyword.text}` in {keyword.place}.")
        label, position = None, 0
        while word in _NAMES and position < len(tokens):
            token, position = tokens[position], position + 1
            if token.kind == "label":
                label = token
            if token.kind == "label" or token.text in (",", ";"):
                continue
            if token.kind != "name":
                raise token.error("A name should stand here.")
            name, kind = token.text, _NAMES[word]
            if name in declared:
                raise declared_twice(token, kinds[name])
            declared[name], kinds[name] = token, kind
            groups.setdefault("observed" if word == "measurementvariables" else kind, []).append(
                name
            )
            if label:
                description.long_names[name] = _label(label)
                if tex := label.text[1:-1].partition("!!")[2].strip():
                    description.tex_names[name] = tex
            label, value = None, token.error(f"The file gives `{name}` no value.")
            if [x.text for x in tokens[position : position + 1]] == ["="]:
                end = _end_of_value(tokens, position + 1)
                value = workspace.attempt(tokens[position + 1 : end] or [tokens[position]])
                workspace.values[name], position = value, end
                if kind == "variable":
                    description.starts[name] = matlab.as_number(value, token)
            if kind == "parameter":
                description.values[name] = matlab.as_number(value, token)
    description.observed = tuple(groups.get("observed", ()))
    description.variables = (*groups.get("variable", ()), *description.observed)
    description.shocks = tuple(groups.get("shock", ()))
    return declared


def _end_of_value(tokens: list[Token], start: int) -> int:
    """Return where the value in a declaration ends: at a comma, a label or the end of its line."""
    depth = 0
    for end in range(start, len(tokens)):
        token, previous = tokens[end], tokens[end - 1]
        is_apart = "\n" in token.source.text[previous.start : token.start] or token.kind == "label"
        is_next = (
            token.kind == "name"
            and previous.kind in ("name", "number")
            and token.start > previous.end
        )
        if not depth and (token.text in (",", ";") or is_apart or is_next):
            return end
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
    return len(tokens)


def _statements(
    sections: Sections, words: tuple[str, ...], description: Description
) -> Iterator[tuple[str, list[Token]]]:
    """Yield the statements of some sections, each with its label."""
    for word, _, tokens in sections:
        if word not in words:
            continue
        last = max((i for i, x in enumerate(tokens) if x.text == ";"), default=-1)
        rest = tokens[last + 1 :]
        # A file may end in a legend of free text.
        if rest and not any(x.text in ("=", "+=") for x in rest):
            description.notes.append(
                f"Left out: the text after the last `;`, from {rest[0].place}."
            )
            tokens = tokens[: last + 1]
        for statement in statements(tokens):
            start = next((i for i, x in enumerate(statement) if x.kind != "label"), None)
            if start is None:
                raise statement[0].error("No equation follows this label.")
            yield _label(statement[0]) if start else "", statement[start:]


def _name_sizes(
    description: Description, declared: dict[str, Token], names: dict[str, str], stated: list[str]
) -> None:
    """Give each shock its ``std_``, and a pair its ``corr_`` if that is among the stated names."""

    def add(name: str, shock: str, default: float) -> Node:
        if names.setdefault(name, "parameter") != "parameter":
            raise declared[name].error(f"`{name}` belongs to a shock, so it must be a parameter.")
        if name not in declared or f"gives `{name}` no" in str(description.values[name]):
            description.values[name] = default
        return parameter(name, declared[shock]._replace(text=name))

    description.sizes = {x: add(f"std_{x}", x, 1.0) for x in description.shocks}
    if unset := [x for x in description.shocks if f"std_{x}" not in stated]:
        description.notes.append(f"The standard deviation is 1 for {listing(unset)}.")
    for name in stated:
        a, _, b = name.removeprefix("corr_").partition("__")
        if name.startswith("corr_") and a != b and {a, b} <= description.sizes.keys():
            if (b, a) in description.correlations:
                raise EquationError(f"`{name}` and `corr_{b}__{a}` are the same. Keep one of them.")
            description.correlations[a, b] = add(name, a, 0.0)


def _link(links: list[list[Token]], description: Description, names: dict[str, str]) -> None:
    """Turn links into definitions, in an order in which each uses only earlier ones."""
    for head, *_ in links:
        if names.get(head.text) != "parameter":
            raise head.error(
                "A link must set a parameter, once. For a variable's steady state use `!!`."
            )
        names[head.text] = "definition"
    found = {x.name.text: x for x in map(Parser(names, True).assignment, links)}
    reads = {
        k: {y.value for y in x.value.walk() if y.kind == "definition"} & found.keys()
        for k, x in found.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as cycle:
        raise found[cycle.args[1][0]].name.error("This link depends on itself.") from None
    for name, value in (found[x] for x in order):
        description.definitions[name.text] = Assignment(name, Node("steady_state", name, (value,)))


def _take_logs(sections: Sections, description: Description) -> None:
    lists = [tokens for word, _, tokens in sections if word == "logvariables"]
    inverted = {any(x.kind == "keyword" for x in tokens) for tokens in lists if tokens}
    listed = [x for tokens in lists for x in tokens if x.kind != "keyword" and x.text not in ",;"]
    if len(inverted) > 1:
        raise listed[0].error("Either every list of log variables has `!all-but`, or none.")
    for token in listed:
        if token.text not in description.variables and True not in inverted:
            raise token.error(f"`{token.text[:100]}` is not declared as a variable.")
    named = {x.text for x in listed}
    description.logged = tuple(
        x for x in description.variables if (x in named) != (True in inverted)
    )


def _add_offset(tokens: list[Token], description: Description, parser: Parser) -> None:
    """Read ``X += expression``, or ``log(X) += expression`` for a log variable."""
    left, *right = split(tokens, "+=")
    forms = {f"log({x})" if x in description.logged else x: x for x in description.observed}
    name = forms.get("".join(x.text for x in left).replace("LOG(", "log("))
    if name is None or name in description.offsets or len(right) != 1 or not right[0]:
        raise tokens[0].error(
            "Write `X += expression;` once for a measurement variable, or `log(X) += …` if it is "
            "a log variable."
        )
    if trend := next((x for x in tokens if x.text in ("!ttrend", "ttrend")), None):
        raise trend.error(
            "`!ttrend` counts from IRIS's base year, and is not supported. Write the trend as a "
            "variable with a drift."
        )
    description.offsets[name] = parser.expression(right[0])
    if any(x.kind in ("variable", "shock") for x in description.offsets[name].walk()):
        raise tokens[0].error("A measurement trend may hold only parameters.")
