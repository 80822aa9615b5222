"""Following a file's assignments in their order, to the values that its parameters end with.

Dynare keeps the parameters apart from MATLAB's variables. Its own assignments set both, while one
in a line of MATLAB reaches a parameter only through ``set_param_value``.
"""

from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.description import Value
from pymc_sysprior.languages.dynare.commands import words
from pymc_sysprior.languages.source import Budget, EquationError, Token, included, split

# MATLAB's commands that only show or store something.
_HARMLESS = words(
    """addpath rmpath path cd mkdir close clc clf clear clearvars format warning more diary tic toc
    pause disp display fprintf sprintf skipline dyntable save global rng randn rand set_dynare_seed
    dynare_version figure subplot plot bar hold title legend xlabel ylabel xlim ylim axis grid box
    set print saveas orient drawnow collect_latex_files write_latex_original_model
    write_latex_dynamic_model write_latex_static_model write_latex_steady_state_model
    write_latex_definitions write_latex_parameter_table write_latex_prior_table
    send_endogenous_variables_to_workspace send_irfs_to_workspace"""
)
_OPENING = ("if", "for", "while", "switch", "try", "parfor", "function")
_CLOSING = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_INDIRECT = frozenset(("eval", "evalc", "evalin", "assignin", "feval", "set_param_value"))


class Calibration:
    """The values so far.

    Attributes
    ----------
    values : dict
        By declared name: a parameter's value, and a variable's or a shock's steady state.
    reads : dict
        For each name, the names from which its value was computed.
    options : dict
        What the file has assigned to fields of ``options_``, as text.
    solved : set of str
        The variables whose values Dynare has since replaced by those that its search found.
    doubt : EquationError or None
        The last statement that might have changed anything.
    """

    def __init__(
        self, kinds: dict[str, str], given: Mapping[str, Any], folder: Path, budget: Budget
    ) -> None:
        self.kinds, self.folder = kinds, folder
        self.workspace = matlab.Workspace(budget, given)
        self.values: dict[str, Any] = {}
        self.sizes: dict[tuple[str, ...], Value] = {}
        self.reads: dict[Any, set[str]] = {}
        self.options: dict[str, str] = {}
        self.solved: set[str] = set()
        self.doubt: EquationError | None = None
        # For each open `if` or loop: whether its present branch runs, and whether an earlier one
        # did. Either may be an error, which says why that is not known.
        self._branches: list[list[Any]] = []

    @property
    def is_skipped(self) -> bool:
        """Whether MATLAB would pass over a statement here."""
        return any(runs is False for runs, _ in self._branches)

    @property
    def uncertainty(self) -> EquationError | None:
        """Why it is not known whether, or how often, a statement here runs."""
        return next((x for x, _ in self._branches if isinstance(x, EquationError)), None)

    def value(self, tokens: list[Token], place: Token, key: Any = None, own: bool = True) -> Any:
        """Evaluate Dynare's ``own`` expression or MATLAB's, and note what ``key`` reads."""
        if not tokens:
            raise place.error("An expression is missing here.")
        names = {x.text for x in tokens if x.kind == "name"}
        self.reads[key] = names.union(*(self.reads.get(x, ()) for x in names))
        if own and names & self.solved and self.kinds.get(key) != "variable":
            return place.error("This reads the result of `steady`, which is not followed here.")
        declared = {x: self._declared(x, place) for x in names if own and x in self.kinds}
        parameters = {"params": self._vector(place)} if "M_" in names and "params" in names else {}
        return self.uncertainty or self.workspace.attempt(
            tokens, ChainMap(declared, {"M_": parameters})
        )

    def number(self, tokens: list[Token], place: Token, key: Any = None) -> Value:
        """Evaluate an expression of Dynare's to one number."""
        return matlab.as_number(self.value(tokens, place, key), place)

    def known(self, tokens: list[Token], place: Token) -> float:
        """Evaluate a number that is needed now. An empty expression is NaN."""
        if isinstance(value := self.number(tokens, place) if tokens else np.nan, EquationError):
            raise value
        return value

    def _declared(self, name: str, place: Token) -> Any:
        if name in self.values or self.kinds[name] != "parameter":
            return matlab.as_value(self.values.get(name, 0.0))
        return self.doubt or place.error(f"`{name}` has no value here.")

    def _vector(self, place: Token) -> np.ndarray:
        values = [self.values.get(x) for x, kind in self.kinds.items() if kind == "parameter"]
        self.workspace.budget.spend(place, len(values))
        return np.array([x if isinstance(x, float) else np.nan for x in values])[:, None]

    def assign(self, tokens: list[Token], shared: bool = True) -> None:
        """Follow Dynare's ``name = expression;``, which MATLAB sees too if it is ``shared``."""
        name = tokens[0].text
        if len(tokens) < 2 or tokens[1].text != "=":
            raise tokens[0].error(f"Only an assignment can start with `{name}`: `{name} = …;`.")
        self.values[name] = self.number(tokens[2:], tokens[0], name)
        self.solved.discard(name)
        if shared:
            self.workspace.values[name] = matlab.as_value(self.values[name])

    def run(self, tokens: list[Token]) -> None:
        """Follow one of MATLAB's statements."""
        head, (target, *rest) = tokens[0], split(tokens, "=")
        if head.text in (*_OPENING, *_CLOSING, "elseif", "else", "case", "otherwise", "catch"):
            self._branch(head, tokens[1:])
        elif self.is_skipped:
            pass
        elif head.text == "set_param_value" and len(arguments := split(tokens[2:-1])) == 2:
            name = self.value(arguments[0], head, own=False)
            if not isinstance(name, str) or name not in self.kinds:
                return self.unsettle(head)
            self.values[name] = matlab.as_number(
                self.value(arguments[1], head, name, own=False), head
            )
        elif head.text == "load" and not rest:
            self._load(head, [x for x in tokens[1:] if x.text not in "()"])
        elif head.text in ("error", "return") and not self.uncertainty:
            raise head.error("The file stops here.")
        elif head.text in (*_HARMLESS, "error") and not rest:
            pass
        elif len(rest) == 1 and target and rest[0] and _INDIRECT.isdisjoint(x.text for x in tokens):
            self._store(target, rest[0])
        elif rest or (
            self.workspace.lookup(head.text) is None
            and isinstance(self.workspace.attempt(tokens), EquationError)
        ):
            self.unsettle(head)

    def _store(self, target: list[Token], tokens: list[Token]) -> None:
        head, parts = target[0], [x.text for x in target]
        if parts[:2] == ["options_", "."]:
            self.options["".join(parts[2:])] = "".join(x.text for x in tokens).strip("'")
        elif {"M_", "Sigma_e", "exo_steady_state", "estim_params_"} & {*parts}:
            self.unsettle(head)
        elif tokens[0].text == "load" and len(tokens) == 4:
            self.workspace.assign(
                target, self.uncertainty or self._read(head, tokens[2].text[1:-1])
            )
        else:
            earlier = self.reads.get(head.text, set()) if len(target) > 1 else set()
            self.workspace.assign(target, self.value(tokens, head, head.text, own=False))
            self.reads[head.text] |= earlier

    def unsettle(self, token: Token) -> None:
        """Give up all values so far, after a statement that might have changed them."""
        self.doubt = self.workspace.doubt = token.error(
            "This statement might change the model, and MATLAB is never run. Delete it if it "
            "does not."
        )
        tables: list[dict] = [self.values, self.sizes, self.workspace.values]
        for values in tables:
            values.update(dict.fromkeys(values, self.doubt))
            self.workspace.budget.spend(token, len(values) / 10)

    def _branch(self, head: Token, condition: list[Token]) -> None:
        unknown = head.error(
            "MATLAB's loops and switches are not run, so what they set is not known."
        )
        if head.text in _OPENING:
            self._branches.append([unknown, self.is_skipped])
            self.workspace.budget.spend(head, 100, len(self._branches))
        elif not self._branches:
            raise head.error(f"This `{head.text}` belongs to no open block.")
        branch = self._branches[-1]
        if head.text in _CLOSING:
            self._branches.pop()
        elif head.text in ("if", "elseif", "else"):
            branch[0] = True
            holds = head.text == "else" or self.value(condition, head, own=False)
            holds = holds if isinstance(holds, EquationError) else matlab.is_true(holds)
            done = branch[1]
            branch[:] = (
                False if done is True or holds is False else done or holds,
                holds if holds is True else done or holds,
            )
            if head.text == "else" and condition:
                self.run(condition)
        elif head.text == "for" and condition:
            self.workspace.values[next((x.text for x in condition if x.kind == "name"), "")] = (
                unknown
            )

    def _read(self, head: Token, name: str) -> Any:
        """Return the structure in a .mat file, or the matrix in a text file."""
        path = self.folder / name.replace("\\", "/")
        self.workspace.budget.spend(head, 10_000)
        try:
            if path.suffix in ("", ".mat"):
                return matlab.read_mat(path.with_suffix(".mat"))
            rows = included(head, name, [self.folder]).text.replace(",", " ").splitlines()
            return np.array([x.split() for x in rows if x.strip()[:1] not in "%"], dtype=float)
        except ValueError as error:
            return error if isinstance(error, EquationError) else head.error(str(error))

    def _load(self, head: Token, tokens: list[Token]) -> None:
        text = head.source.text[tokens[0].start : tokens[-1].end] if tokens else "matlab"
        parts = text.replace(",", " ").replace("'", " ").replace('"', " ").split()
        name, *wanted = [x for x in parts if not x.startswith("-")] or ["matlab"]
        content, workspace = self.uncertainty or self._read(head, name), self.workspace
        if isinstance(content, EquationError):
            workspace.doubt = content
            content = dict.fromkeys(wanted or workspace.values, content)
        elif not isinstance(content, dict):
            content = {Path(name).stem: content}
        if "M_" in content and (not wanted or "M_" in wanted):
            return self.unsettle(head)
        workspace.values |= {k: x for k, x in content.items() if k in wanted or not wanted}
        self.reads |= {k: set() for k in content if k not in self.kinds}
