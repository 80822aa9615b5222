"""Splitting a .mod file into Dynare's commands and blocks, and the lines left to MATLAB."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.source import Source, Token, split, token_pattern

_PATTERN = token_pattern(r"/\*.*?\*/ | (?://|%)[^\n]*", r"(?P<tex>\$[^$]*\$) | (?P<open>/\*.*)")
_END_OF_VERBATIM = re.compile(r"^[ \t]*end[ \t]*;|\Z", re.MULTILINE | re.IGNORECASE)


def words(text: str) -> frozenset[str]:
    """Return the words of a text."""
    return frozenset(text.split())


DECLARATIONS = {
    "var": "variable", "varexo": "shock", "varexo_det": "constant", "parameters": "parameter",
}  # fmt: skip
SIMULATING = words("simul perfect_foresight_setup perfect_foresight_with_expectation_errors_setup")
COMPUTING = SIMULATING | words(
    """stoch_simul estimation perfect_foresight_solver extended_path calib_smoother occbin_setup
    occbin_solver identification dynare_sensitivity sensitivity method_of_moments forecast sbvar
    conditional_forecast shock_decomposition realtime_shock_decomposition bvar_density bvar_forecast
    ms_estimation"""
)
# What changes the model in a way that is not read, with what it is called in the refusal.
REFUSED = {
    word: what
    for what, listed in {
        "Optimal policy": "ramsey_model ramsey_policy discretionary_policy osr",
        "A trend that Dynare removes": "trend_var log_trend_var",
        "An external function": "external_function",
        "Changing equations after they are written": "model_replace model_remove var_remove",
        "An auxiliary model of expectations": "pac_model var_expectation_model",
    }.items()
    for word in listed.split()
}
_BLOCKS = words(
    """model initval endval histval shocks mshocks heteroskedastic_shocks steady_state_model
    estimated_params estimated_params_init estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends irf_calibration moment_calibration homotopy_setup
    occbin_constraints optim_weights osr_params_bounds ramsey_constraints matched_moments
    matched_irfs matched_irfs_weights shock_groups init2shocks conditional_forecast_paths epilogue
    filter_initial_state svar_identification generate_irfs model_replace pac_target_info"""
)
_COMMANDS = {*DECLARATIONS, *COMPUTING, *REFUSED, *_BLOCKS} | words(
    """varobs varexobs predetermined_variables model_local_variable change_type model_options steady
    check resid model_info model_diagnostics periods dsample unit_root_vars data set_time osr_params
    planner_objective evaluate_planner_objective initval_file histval_file rplot dynatype dynasave
    save_params_and_steady_state load_params_and_steady_state occbin_graph occbin_write_regimes
    plot_shock_decomposition initial_condition_decomposition plot_conditional_forecast var_model
    trend_component_model smoother2histval model_comparison compilation_setup prior_function
    posterior_function"""
)


class Command(NamedTuple):
    """A statement, and for a block those inside it.

    Its ``word`` is Dynare's keyword, "=" if it starts with a declared name, or "" for MATLAB's.
    """

    word: str
    tokens: list[Token]
    body: list[list[Token]]

    @property
    def options(self) -> dict[str, str]:
        """The options in brackets after the keyword, with the text of their values."""
        return options_at(self.tokens, 1)[0]


def options_at(tokens: list[Token], start: int) -> tuple[dict[str, str], int]:
    """Read ``(name = value, …)`` or ``[…]`` if it stands at a position, and return its end."""
    if start >= len(tokens) or tokens[start].text not in ("(", "["):
        return {}, start
    depth = 0
    for end in range(start, len(tokens)):
        depth += (tokens[end].text in ("(", "[")) - (tokens[end].text in (")", "]"))
        if not depth:
            parts = [x for x in split(tokens[start + 1 : end]) if x]
            values = ["".join(y.text for y in x[2:]).strip("'\"") for x in parts]
            return {x[0].text.lower(): y for x, y in zip(parts, values, strict=True)}, end + 1
    raise tokens[start].error(f"This `{tokens[start].text}` is never closed.")


def _statement(tokens: Iterator[Token]) -> tuple[list[Token], Token | None]:
    """Return the tokens before the next ``;``, and that, unless the text ends first."""
    found: list[Token] = []
    for token in tokens:
        if token.text == ";":
            return found, token
        found.append(token)
    return found, None


def commands(source: Source) -> Iterator[Command]:
    """Yield the commands. One that is not closed has the word "unclosed", and is the last.

    As in Dynare, a statement is MATLAB's unless it starts with a keyword or with a declared name,
    and then so is the rest of its line.
    """
    position, declared = 0, set[str]()
    while head := next(tokens := source.tokens(_PATTERN, position), None):
        word = "=" if head.text in declared else head.text.lower()
        # Words such as `data` are also common names in MATLAB.
        is_assigned = re.compile(r"\s*=").match(source.text, head.end)
        if word == ";" or head.kind == "open":
            position = head.end
            yield from [Command("unclosed", [head], [])] * (word != ";")
        elif word == "verbatim":
            end = _END_OF_VERBATIM.search(source.text, head.end)
            assert end is not None
            yield from (
                Command("", x, []) for x in matlab.read_script(source, head.end, end.start())
            )
            position = end.end()
        elif head.kind != "name" or (word != "=" and (word not in _COMMANDS or is_assigned)):
            found, position = matlab.read_line(source, head.start)
            yield from (Command("", x, []) for x in found)
        else:
            rest, last = _statement(tokens)
            body = []
            while word in _BLOCKS and last:
                inner, last = _statement(tokens)
                if [x.text.lower() for x in inner] == ["end"]:
                    break
                body += [inner] * bool(inner)
            yield Command(word if last else "unclosed", [head, *rest], body)
            position = last.end if last else len(source.text)
            if word in DECLARATIONS:
                inside = 0
                for token in rest:
                    inside += (token.text == "(") - (token.text == ")")
                    declared.update([token.text] * (token.kind == "name" and not inside))
