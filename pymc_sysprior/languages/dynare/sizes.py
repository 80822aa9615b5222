"""The sizes and correlations of shocks and measurement errors, as named parameters."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from pymc_sysprior.languages.description import Description, parameter
from pymc_sysprior.languages.dynare.calibration import Calibration
from pymc_sysprior.languages.dynare.commands import Command
from pymc_sysprior.languages.expressions import call, written_out
from pymc_sysprior.languages.source import EquationError, Token, split


def noisy(tokens: list[Token], kinds: dict[str, str]) -> tuple[str, ...]:
    """Check that one or two names are shocks, or else variables that are measured with error."""
    found = {kinds.get(x.text) for x in tokens}
    if found not in ({"shock"}, {"variable"}) or len({x.text for x in tokens}) != len(tokens):
        raise tokens[0].error("This must name a shock or a variable, or two of the same kind.")
    return tuple(x.text for x in tokens)


class Sizes:
    """Reads ``shocks`` blocks into a calibration. A key is a tuple of one name or of two."""

    def __init__(self, description: Description, calibration: Calibration) -> None:
        self._description, self._calibration = description, calibration
        self._kinds, self._covariances = calibration.kinds, set[frozenset[str]]()

    def read(self, command: Command) -> None:
        """Read a block."""
        calibration, notes, options = self._calibration, self._description.notes, command.options
        if "overwrite" in options and not {"surprise", "learnt_in"} & options.keys():
            calibration.sizes.clear()
        listed: list[Token] = []
        for tokens in command.body:
            head, word, (left, *right) = tokens[0], tokens[0].text.lower(), split(tokens, "=")
            listed = [x for x in left[1:] if x.text != ","] if word in ("var", "corr") else listed
            form = word, len(listed), len(right)
            if word in ("periods", "values"):
                note = f"Left out: the shocks at given dates in {command.tokens[0].place}."
                notes += [note] * (note not in notes)
            elif form in (("stderr", 1, 0), ("var", 1, 1), ("var", 2, 1), ("corr", 2, 1)):
                key = noisy(listed, self._kinds)
                value = calibration.number(right[0] if right else tokens[1:], head, key)
                if form == ("var", 1, 1) and isinstance(value, float):
                    value = math.sqrt(value) if value >= 0 else head.error("This is negative.")
                calibration.sizes.pop(key[::-1], None)
                calibration.sizes[key] = value
                self._covariances -= {frozenset(key)}
                self._covariances |= {frozenset(key)} if form == ("var", 2, 1) else set()
            elif form != ("var", 1, 0):
                raise head.error(
                    "Write `var e; stderr …;`, `var e = …;`, `var e, u = …;` or `corr e, u = …;`."
                )

    def _name(self, key: tuple[str, ...]) -> str:
        prefix = "CC" if len(key) == 2 else "SE_EOBS" if self._kinds[key[0]] == "variable" else "SE"
        return "_".join([prefix, *key])

    def _keys(self, names: Collection[str]) -> Iterator[tuple[str, ...]]:
        """Yield the keys that some of these names stand for."""
        for name in names:
            parts = name.split("_")
            pairs = [("_".join(parts[1:i]), "_".join(parts[i:])) for i in range(2, len(parts))]
            for key in [("_".join(parts[2:]),), *pairs]:
                kinds = {self._kinds.get(x) for x in key}
                if kinds in ({"shock"}, {"variable"}) and self._name(key) == name:
                    yield key

    def describe(
        self, priors: dict, supplied: Collection[str], estimate: bool, places: dict[str, Token]
    ) -> None:
        """Add all that the file, its ``priors`` or the user state to the description."""
        description, calibration = self._description, self._calibration
        keys = [*self._keys(supplied), *((x,) for x in description.shocks), *priors]
        for key in dict.fromkeys(x for x in (*keys, *calibration.sizes) if isinstance(x, tuple)):
            if len(key) == 2 and key[::-1] in description.correlations:
                continue
            name, token = self._name(key), places[key[0]]
            absent: Any = 0.0
            if prior := priors.get(key) or priors.get(key[::-1]):
                description.priors[name] = prior
                absent = token.error(f"The file gives `{name}` no value.")
            value = calibration.sizes.get(key[::-1], calibration.doubt or absent)
            description.values[name] = calibration.sizes.get(key, value)
            calibration.reads[name] = calibration.reads.get(key, set())
            if len(key) == 1:
                description.sizes[key[0]] = call("abs", token, [parameter(name, token)])
            else:
                description.correlations[key[0], key[1]] = parameter(name, token)
        for pair in [x for x in description.correlations if frozenset(x) in self._covariances]:
            self._from_covariance(pair, places[pair[0]], estimate, supplied)

    def _from_covariance(
        self, key: tuple[str, str], token: Token, estimate: bool, supplied: Collection[str]
    ) -> None:
        """Turn a covariance into a correlation. Dynare keeps it while it estimates the sizes."""
        description, given = self._description, self._calibration.workspace.given
        name, *others = map(self._name, (key, key[:1], key[1:]))
        is_kept = estimate and name not in (*supplied, *description.priors)
        is_kept &= any(x in description.priors and x not in given for x in others)
        if is_kept and {*key} <= {*description.sizes}:
            (x, y), z = (description.sizes[x] for x in key), description.correlations[key]
            description.correlations[key] = written_out("z/(x*y)", token, x=x, y=y, z=z)
            return
        parts: list[Any] = [description.values.get(x, 0.0) for x in (name, *others)]
        unknown = next((x for x in parts if isinstance(x, EquationError)), None)
        if not unknown and parts[0] and not parts[1] * parts[2]:
            unknown = token.error(f"`{key[0]}` and `{key[1]}` have a covariance, but no variances.")
        description.values[name] = unknown or (parts[0] and parts[0] / abs(parts[1] * parts[2]))
