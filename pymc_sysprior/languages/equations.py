"""Bare equations, in the notation of Dynare's ``model`` block or of IRIS."""

import re
from collections.abc import Iterable, Iterator, Mapping

from pymc_sysprior.languages.description import Assignment, Description
from pymc_sysprior.languages.expressions import Parser
from pymc_sysprior.languages.source import (
    EquationError,
    Source,
    Token,
    declared_twice,
    statements,
    token_pattern,
)

_SKIP = r"/\*.*?\*/ | (?://|%(?!\{)|\.\.\.)[^\n]* | !(?:transition[_-]|measurement[_-])?equations\b"
_DIRECTIVE = r"(?P<directive>@[\#{] | ![A-Za-z] | /\*) | (?P<steady>!!)"
# To IRIS `%{` starts a comment that ends at `%}`, and to Dynare one that ends with the line.
_IRIS = token_pattern(_SKIP, rf"(?P<block>%\{{) | {_DIRECTIVE}")
_DYNARE = token_pattern(rf"{_SKIP} | %[^\n]*", _DIRECTIVE)
_COMMANDS = frozenset(
    ("var", "varexo", "varexo_det", "varobs", "parameters", "predetermined_variables", "shocks",
     "initval", "endval", "histval", "steady", "steady_state_model", "check", "resid",
     "stoch_simul", "estimated_params", "estimation", "calib_smoother", "shock_decomposition")
)  # fmt: skip
# Dynare's tags that make an equation hold only at times, or only in the steady state.
_SWITCHING_TAGS = frozenset(("mcp", "bind", "relax", "static"))


def read_equations(
    text: str,
    variables: tuple[str, ...],
    shocks: tuple[str, ...],
    parameters: list[str],
    steady_state: str = "",
) -> Description:
    """Read equations in these names, and any formulas for their steady state."""
    source = Source(text)
    names = dict.fromkeys(variables, "variable") | dict.fromkeys(shocks, "shock")
    names |= {x: "parameter" for x in parameters if x not in names}
    formulas = read_formulas(Source(steady_state).tokens(_DYNARE), names)
    blocks: list[Token] = []
    tokens = list(_without_blocks(source, blocks))
    description = _describe(tokens, names)
    if blocks and (others := list(source.tokens(_DYNARE))) != tokens:
        try:
            ambiguous = len(_describe(others, names).equations) == len(description.variables)
        except EquationError:
            ambiguous = False
        if ambiguous:
            first = min(x.start for x in {*tokens} ^ {*others})
            raise [x for x in blocks if x.start < first][-1].error(
                "IRIS ends this comment at `%}` and Dynare at the end of the line, which gives "
                "two different models. Write `/* … */` for the first, or `//` for the second."
            )
    description.steady_state = formulas
    return description


def read_formulas(
    tokens: Iterable[Token], names: dict[str, str], lenient: bool = False
) -> list[Assignment]:
    """Read assignments of a steady state. Any new name is added to ``names``, as a parameter."""
    parser, formulas = Parser(names, lenient), []
    for statement in statements(tokens):
        if statement[0].text in ("steady_state_model", "end") and len(statement) == 1:
            continue
        formulas.append(parser.assignment(statement))
        if names.setdefault(statement[0].text, "parameter") == "shock":
            raise statement[0].error("The steady state of a shock cannot be assigned here.")
    return formulas


def _without_blocks(source: Source, blocks: list[Token]) -> Iterator[Token]:
    """Yield the tokens as IRIS reads them, and note where each block comment starts."""
    position, text = 0, source.text
    last = text.rfind("%}")
    while match := _IRIS.match(text, position):
        token = Token(str(match.lastgroup), match.group(), position, source)
        position = match.end()
        if token.kind == "block":
            blocks.append(token)
            position = _end_of_block(token) if position <= last else _end_of_remark(token)
        elif token.kind != "skip":
            yield token


def _end_of_block(opener: Token) -> int:
    depth = 0
    for mark in re.compile("%[{}]").finditer(opener.source.text, opener.start):
        depth += 1 if mark.group() == "%{" else -1
        if not depth:
            return mark.end()
    raise opener.error("This comment is never closed.")


def _end_of_remark(opener: Token) -> int:
    """Read a `%{` that no `%}` follows as a comment of one line, if it says something."""
    remark = re.compile(r"%\{[^\S\n]*\S[^\n]*").match(opener.source.text, opener.start)
    return remark.end() if remark else _end_of_block(opener)


def _describe(tokens: list[Token], names: Mapping[str, str]) -> Description:
    if directive := next((x for x in tokens if x.kind == "directive"), None):
        raise directive.error(_refusal(directive.text))
    known = dict(names)
    variables, shocks = (tuple(x for x in names if names[x] == k) for k in ("variable", "shock"))
    parser, description = Parser(known), Description(variables, shocks)
    for statement in list(statements(tokens)):
        head = statement[0]
        is_command = names.get(head.text) not in ("variable", "shock") and _is_command(statement)
        if is_command and head.text in _COMMANDS:
            raise head.error(
                f"`{head.text}` is a command of a .mod file. Paste only the equations of its "
                "`model` block, and pass the names as `variables` and `shocks`. For a whole file "
                "use `from_dynare`."
            )
        if is_command and head.text in ("model", "end"):
            continue
        if head.text != "#":
            description.equations.append(parser.equation(_untagged(statement)))
            continue
        if len(statement) < 4 or statement[1].kind != "name" or statement[2].text != "=":
            raise head.error(
                "`#` starts a definition, as in `# name = expression;`. "
                "A comment starts with `//` or `%`."
            )
        name = statement[1]
        if known.get(name.text, "parameter") != "parameter":
            raise declared_twice(name, known[name.text])
        description.definitions[name.text] = Assignment(name, parser.expression(statement[3:]))
        known[name.text] = "definition"
    return description


def _untagged(tokens: list[Token]) -> list[Token]:
    """Drop Dynare's ``[name='…']`` and IRIS's ``'…'`` from the front of an equation."""
    in_tag = False
    for position, token in enumerate(tokens):
        if in_tag and token.text in _SWITCHING_TAGS:
            raise token.error(
                f"The tag `{token.text}` makes an equation hold only at times or in the steady "
                "state. Remove it, or read the whole file with `from_dynare`."
            )
        if not (in_tag or token.text == "[" or token.kind == "label"):
            return tokens[position:]
        in_tag = token.text == "[" or (in_tag and token.text != "]")
    problem = "This tag is never closed." if in_tag else "No equation follows this label."
    raise tokens[0].error(problem)


def _is_command(tokens: list[Token]) -> bool:
    """Tell ``var x y``, ``steady`` and ``model(linear)`` from equations that start so."""
    if len(tokens) == 1:
        return True
    if tokens[0].text in ("model", "end"):
        inside = [token.text for token in tokens[2:-1]]
        return tokens[1].text == "(" and tokens[-1].text == ")" and ")" not in inside
    return tokens[1].kind == "name" or tokens[1].text == "("


def _refusal(directive: str) -> str:
    if directive == "/*":
        return "This comment is never closed."
    return (
        "Macro directives and the sections of a whole model file are not read here. Paste only the "
        "equations, or read the file with `from_dynare` or `from_iris`."
    )
