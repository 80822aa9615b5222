"""From a .mod file to a description."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pymc_sysprior.exceptions import InputWarning, ModelWarning, warn
from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.description import DataFile, Description, Node
from pymc_sysprior.languages.dynare.calibration import Calibration
from pymc_sysprior.languages.dynare.commands import (
    COMPUTING,
    DECLARATIONS,
    REFUSED,
    SIMULATING,
    Command,
    commands,
    options_at,
)
from pymc_sysprior.languages.dynare.data import OTHER_LIKELIHOODS, is_set
from pymc_sysprior.languages.dynare.estimation import Priors, restrictions
from pymc_sysprior.languages.dynare.macros import Macros
from pymc_sysprior.languages.dynare.sizes import Sizes
from pymc_sysprior.languages.equations import read_formulas
from pymc_sysprior.languages.expressions import Parser
from pymc_sysprior.languages.source import (
    Budget,
    EquationError,
    Token,
    declared_twice,
    included,
    listing,
    split,
)

# These say something about the whole file, wherever they stand.
_TIMELESS = (
    "varobs", "observation_trends", "predetermined_variables", "steady_state_model", "ramsey_model",
    "ramsey_policy", "discretionary_policy",
)  # fmt: skip
_FILTERS = ("hp_filter", "one_sided_hp_filter", "bandpass_filter")


def read_dynare(
    path: Path,
    defines: Mapping[str, Any],
    given: Mapping[str, Any],
    supplied: Collection[str],
    estimate: bool,
    loglinear: bool | None,
) -> Description:
    """Read a file. ``supplied`` names have outside values, and ``given`` ones plain numbers."""
    budget = Budget()
    macros = Macros(path, defines, budget)
    if unused := sorted(macros.unused):
        warn(f"{path.name} does not use {listing(unused)} of `defines`.", InputWarning)
    found = list(commands(macros.source))
    words = [x.word for x in found]
    estimate &= "estimation" in words or "estimated_params" in words
    # A file that has priors but no `estimation` is read up to the first computing after them.
    first = words.index("estimated_params") if estimate and "estimation" not in words else 0
    last = ("estimation",) if estimate and "estimation" in words else COMPUTING
    reader = _Reader(path, given, supplied, budget)
    # In a simulation `endval` is where the economy ends, and the system is that of its start.
    is_simulated = next((x for x in words if x in last), "") in SIMULATING
    if is_simulated and {"initval", "steady_state_model"} & {*words}:
        found = [x._replace(word="terminal") if x.word == "endval" else x for x in found]
    stop, firsts = None, dict[str, Command]()
    for position, command in enumerate(found):
        runs = stop is not None or not reader.calibration.is_skipped
        if runs:
            firsts.setdefault(command.word, command)
        if stop is None and runs and position >= first and command.word in last:
            stop, place = command, command.tokens[0].place
            reader.notes.append(f"Not read: `{stop.word}` in {place}, and what follows.")
        elif stop is None or command.word in _TIMELESS:
            reader.follow(command)
    return reader.describe(stop, firsts, estimate, loglinear)


class _Reader:
    def __init__(
        self, path: Path, given: Mapping[str, Any], supplied: Collection[str], budget: Budget
    ) -> None:
        self.path, self.given, self.supplied = path, given, supplied
        self.kinds: dict[str, str] = {}
        self.declarations: dict[str, Token] = {}
        self.calibration = Calibration(self.kinds, given, path.parent, budget)
        self.priors = Priors(self.kinds, self.calibration)
        self.description = Description((), ())
        self.notes = self.description.notes
        self.sizes = Sizes(self.description, self.calibration)
        self.seen: dict[str, list[Command]] = {}

    def follow(self, command: Command) -> None:
        word, tokens, calibration = command.word, command.tokens, self.calibration
        self.seen.setdefault(word, []).append(command)
        if word in REFUSED:
            raise tokens[0].error(
                f"{REFUSED[word]} (`{word}`) is not supported. Write what it stands for as plain "
                "equations in the `model` block."
            )
        if word == "unclosed":
            raise tokens[0].error("This is never closed. Is a `;`, an `end;` or a `*/` missing?")
        if word in DECLARATIONS:
            self._declare(DECLARATIONS[word], tokens)
        elif word == "change_type":
            options, start = options_at(tokens, 1)
            kind = DECLARATIONS.get("".join(options), "parameter")
            self.kinds |= dict.fromkeys(self._names(tokens[start:], *DECLARATIONS.values()), kind)
        elif not word:
            calibration.run(tokens)
        elif calibration.is_skipped or word in ("model", *_TIMELESS, *OTHER_LIKELIHOODS):
            pass
        elif word == "=":
            calibration.assign(tokens)
        elif word in ("initval", "endval"):
            self._start(command)
        elif word == "shocks":
            self.sizes.read(command)
        elif word.startswith("estimated_params"):
            self.priors.read(command)
        elif word in ("irf_calibration", "moment_calibration"):
            self.description.restrictions += restrictions(command, self.kinds, calibration)
        elif word == "load_params_and_steady_state":
            name = "".join(x.text for x in tokens[2:-1]).strip("'")
            words = included(tokens[0], name, [self.path.parent])
            for line in matlab.read_script(words):
                calibration.values[line[0].text] = calibration.number(line[1:], line[0])
        elif word in ("method_of_moments", "initval_file"):
            calibration.unsettle(tokens[0])
        elif word in ("steady", "check", "stoch_simul"):
            self._pass_steady_state(word)
        elif word not in ("homotopy_setup", "model_local_variable", "model_options", "resid"):
            self.notes.append(f"Left out: `{tokens[0].text}` in {tokens[0].place}.")

    def _declare(self, kind: str, tokens: list[Token]) -> None:
        options, position = options_at(tokens, 1)
        if options.keys() - {"log"}:
            raise tokens[1].error(
                "A trend that Dynare removes (`trend_var` and `deflator`) is not supported. Write "
                "the equations in variables that are divided by their trends."
            )
        name = ""
        while position < len(tokens):
            token, description = tokens[position], self.description
            if name and token.text == "(":
                options, position = options_at(tokens, position)
                if "long_name" in options:
                    description.long_names[name] = options["long_name"]
                continue
            if name and token.kind == "tex":
                description.tex_names[name] = token.text[1:-1]
            elif token.kind == "name":
                name = token.text
                if self.kinds.setdefault(name, kind) != kind:
                    raise declared_twice(token, self.kinds[name])
                self.declarations[name] = token
            elif token.text != ",":
                raise token.error("A name should stand here. Is the `;` before it missing?")
            position += 1

    def _names(self, tokens: list[Token], *kinds: str) -> list[str]:
        for token in tokens:
            if token.text != "," and self.kinds.get(token.text) not in kinds:
                raise token.error(
                    f"`{token.text[:100]}` is not declared as a {' or '.join(kinds)}."
                )
        return [x.text for x in tokens if x.text != ","]

    def _start(self, command: Command) -> None:
        values = self.calibration.values
        if command.word == "initval":
            values |= {x: 0.0 for x, kind in self.kinds.items() if kind != "parameter"}
        else:
            self.notes.append("The steady state is the one of `endval`, as in Dynare.")
        for tokens in command.body:
            self._names(tokens[:1], "variable", "shock", "constant")
            self.calibration.assign(tokens, shared=False)

    def _pass_steady_state(self, word: str) -> None:
        """Follow what finding the steady state does to the parameters that later lines may read."""
        calibration = self.calibration
        for block in self.seen.get("homotopy_setup", []) * (word == "steady"):
            for tokens in block.body:
                [name] = self._names(tokens[:1], "parameter", "shock", "constant")
                calibration.values[name] = calibration.number(split(tokens)[-1], tokens[0], name)
        outside = dict(calibration.workspace.values)
        for tokens in self._body("steady_state_model"):
            if tokens[0].kind == "name":
                calibration.assign(tokens)
        calibration.values = {k: x for k, x in calibration.values.items() if k in self.kinds}
        calibration.workspace.values = outside
        if "steady_state_model" not in self.seen:
            calibration.solved = {x for x, kind in self.kinds.items() if kind == "variable"}

    def _body(self, word: str) -> list[list[Token]]:
        return [tokens for block in self.seen.get(word, []) for tokens in block.body]

    def _listed(self, word: str) -> list[str]:
        return self._names([x for y in self.seen.get(word, []) for x in y.tokens[1:]], "variable")

    def describe(
        self, stop: Command | None, firsts: dict, estimate: bool, loglinear: bool | None
    ) -> Description:
        """Finish. ``firsts`` holds the file's first command of each kind."""
        description, calibration = self.description, self.calibration
        variables, shocks = (
            tuple(x for x in self.kinds if self.kinds[x] == y) for y in ("variable", "shock")
        )
        if not (variables and shocks and self._body("model")):
            raise EquationError(
                f"{self.path.name} needs `var`, `varexo` and a `model` block before its first "
                "command that computes."
            )
        description.variables, description.shocks = variables, shocks
        description.observed = tuple(dict.fromkeys(self._listed("varobs")))
        for name, kind in self.kinds.items():
            unset = self.declarations[name].error(f"The file gives `{name}` no value.")
            absent = (calibration.doubt or unset) if kind == "parameter" else 0.0
            value = calibration.values.get(name, absent)
            table = description.starts if kind in ("variable", "shock") else description.values
            table[name] = unset if isinstance(value, float) and math.isnan(value) else value
        names = {x: "parameter" if kind == "constant" else kind for x, kind in self.kinds.items()}
        self._equations(dict(names))
        self.sizes.describe(self.priors.entries, self.supplied, estimate, self.declarations)
        self.priors.describe(description)
        self._formulas(dict(names), estimate)
        self._options(stop, firsts, loglinear)
        first = description.data.options.get("first_obs", "1") if description.data else "1"
        for tokens in self._body("observation_trends"):
            [name] = self._names(tokens[:1], "variable")
            slope = description.trends[name] = Parser(names, True).expression(tokens[1:] or tokens)
            if first.isdecimal() and int(first) > 1:
                skipped = Node("number", tokens[0], value=int(first) - 1.0)
                description.offsets[name] = Node("*", tokens[0], (skipped, slope))
        self._warn_of_stale_values(estimate)
        description.accepted = calibration.workspace.used
        return description

    def _equations(self, names: dict[str, str]) -> None:
        description = self.description
        parser = Parser(names, True, set(self._listed("predetermined_variables")))
        static, dynamic = [], []
        for tokens in self._body("model"):
            if tokens[0].text == "#":
                definition = parser.assignment(tokens[1:] or tokens)
                if (name := definition.name.text) in names:
                    raise declared_twice(definition.name, names[name])
                description.definitions[name], names[name] = definition, "definition"
                continue
            tags: dict[str, str] = {}
            while tokens[0].text == "[":
                more, start = options_at(tokens, 0)
                if start == len(tokens):
                    raise tokens[0].error("No equation follows this tag.")
                tags, tokens = tags | more, tokens[start:]
            # Since Dynare 6 a bound may follow the equation.
            marks = [i for i, x in enumerate(tokens) if i and x.text == "\N{PERPENDICULAR}"]
            if marks or {"mcp", "bind"} & tags.keys():
                warn(
                    f"The constraint in {tokens[0].place} binds only at times. The system is the "
                    "first order around the steady state, where it is taken not to bind.",
                    ModelWarning,
                )
            equation = parser.equation(tokens[: min(marks, default=None)], tags.get("name", ""))
            if "static" in tags:
                static.append(equation)
            elif "bind" not in tags:
                dynamic += [len(description.equations)] * ("dynamic" in tags)
                description.equations.append(equation)
        if len(static) != len(dynamic):
            head = static[0].start if static else description.equations[dynamic[0]].start
            raise head.error("The tags `static` and `dynamic` must mark equally many equations.")
        for position, equation in zip(dynamic, static, strict=True):
            stated = description.equations[position]
            description.equations[position] = stated._replace(steady=equation.residual)

    def _formulas(self, names: dict[str, str], estimate: bool) -> None:
        description = self.description
        body = self._body("steady_state_model")
        closed = [x for tokens in body for x in (*tokens, tokens[-1]._replace(text=";"))]
        for formula in read_formulas(closed, names, lenient=True):
            name = formula.name.text
            if name in self.supplied and self.kinds.get(name) == "parameter":
                continue
            description.steady_state.append(formula)
            if description.priors.pop(name, None) and estimate:
                warn(
                    f"`{name}` is not estimated, since `steady_state_model` sets it.", ModelWarning
                )
        own = self.path.with_name(f"{self.path.stem}_steadystate.m")
        if own.is_file():
            if self.given.keys().isdisjoint(description.variables):
                raise EquationError(
                    f"{own.name} finds the steady state and may set parameters, but MATLAB is "
                    "never run. Pass what it sets in `parameters`, with the variables' steady "
                    "state or values near it; or write it as a `steady_state_model` block, and "
                    "remove it."
                )
            self.notes.append(f"Not run: {own.name}. Its results are taken from `parameters`.")
        own = self.path.with_name(f"{self.path.stem}_prior_restrictions.m")
        if estimate and own.is_file():
            raise EquationError(
                f"{own.name} restricts the prior, but MATLAB is never run. State it with "
                "`potential`, and remove the file."
            )

    def _options(self, stop: Command | None, firsts: dict, loglinear: bool | None) -> None:
        description, defaults = self.description, self.calibration.options
        estimation = firsts.get("estimation")
        main = estimation or firsts.get("stoch_simul")
        options = defaults | (main.options if main else {})
        if is_set(options, "loglinear") if loglinear is None else loglinear:
            description.logged = description.variables
            description.advice = "It must be positive, unless you pass `loglinear=False`."
        options = defaults | (stop.options if stop else {})
        if is_set(options, "partial_information"):
            raise EquationError(
                "The option `partial_information` is not supported. Remove it, if all is known "
                "to the agents."
            )
        if options.get("order", "1") != "1" or (stop and stop.word.startswith("occbin")):
            warn(
                f"{self.path.name} asks for a higher order or for constraints that bind at times. "
                "The system is the first order.",
                ModelWarning,
            )
        if "qz_criterium" in options and options["qz_criterium"] not in ("1+1e-6", "1.000001"):
            warn(
                "`qz_criterium` is not followed: a root is stable up to a modulus of 1 + 1e-6.",
                ModelWarning,
            )
        if estimation:
            blocks = {x: "" for x in OTHER_LIKELIHOODS if x in self.seen}
            options = defaults | estimation.options | blocks
            options["loglinear"] = str(int(bool(description.logged)))
            description.data = DataFile(options, self.path.parent, estimation.tokens[0])
            is_wide = options.get("lik_init") == "2"
            description.in_deviations = is_wide or is_set(options, "prefilter")
            tail = matlab.number_of(options.get("prior_trunc", "1e-10"), estimation.tokens[0])
            description.priors = {k: x._replace(tail=tail) for k, x in description.priors.items()}
        # Dynare would take these moments from filtered variables.
        used = [defaults, *(x.options for x in self.seen.get("stoch_simul", []))]
        filters = [x for x in _FILTERS if any(is_set(y, x) for y in used)]
        if filters and any(x.kind == "moment" for x in description.restrictions):
            raise EquationError(
                f"`moment_calibration` is not supported beside {listing(filters)}. Remove it, and "
                "state the prior with `potential` and `band_variance`."
            )
        unchecked = any("nocheck" in x.options for x in self.seen.get("steady", []))
        description.checked = not (unchecked or "diffuse_filter" in options)

    def _warn_of_stale_values(self, estimate: bool) -> None:
        """Warn of values that the file computed once, from a parameter that now has another."""
        description, reads = self.description, self.calibration.reads
        values, formulas = description.values, description.steady_state
        changed = {*self.supplied, *(description.priors if estimate else ())}
        replaced = changed | {x.name.text for x in formulas}
        numbers = {k: x for k, x in self.given.items() if isinstance(x, float)}
        changed = {x for x in changed if values.get(x) != numbers.get(x)}
        trees = [x.residual for x in description.equations] + [*description.sizes.values()]
        trees += [x.value for x in (*formulas, *description.definitions.values())]
        used = {x.value[0] for tree in trees for x in tree.walk() if x.kind == "parameter"}
        if stale := [x for x in values if x in used - replaced and reads.get(x, set()) & changed]:
            sources = sorted(set().union(*(reads[x] for x in stale)) & changed)
            warn(
                f"{self.path.name} computes {listing(stale)} once, from its own values of "
                f"{listing(sources)}. As in Dynare, they do not follow when those are estimated or "
                "replaced. If they should, define them in the `model` block, as `# name = …;`.",
                ModelWarning,
            )
