"""The blocks of a .mod file that state priors."""

import math
import re

from pymc_sysprior.languages.description import Description, Prior, Restriction
from pymc_sysprior.languages.dynare.calibration import Calibration
from pymc_sysprior.languages.dynare.commands import Command
from pymc_sysprior.languages.dynare.sizes import noisy
from pymc_sysprior.languages.expressions import MAX_SHIFT
from pymc_sysprior.languages.source import Token, split

_FAMILIES = (
    "beta",
    "gamma",
    "normal",
    "uniform",
    "inv_gamma",
    "inv_gamma1",
    "inv_gamma2",
    "weibull",
)
_SHAPES = {f"{x}_pdf": x for x in _FAMILIES} | {"inv_gamma_pdf": "inv_gamma1"}
_PERIODS = re.compile(r"(?:\((?:([+-]?)\()?([+-]?\d{1,9})(?::([+-]?\d{1,9}))?\){1,2})?")


class Priors:
    """The entries of ``estimated_params``. A key is a parameter's name, or a tuple from `noisy`."""

    def __init__(self, kinds: dict[str, str], calibration: Calibration) -> None:
        self.kinds, self.calibration = kinds, calibration
        self.entries: dict[str | tuple[str, ...], Prior] = {}
        self.use_calibration = False

    def read(self, command: Command) -> None:
        """Read the block or one of its companions."""
        kind = command.word.removeprefix("estimated_params")
        self.use_calibration |= "use_calibration" in command.options
        if "overwrite" in command.options:
            self.entries.clear()
        for tokens in command.body:
            head, (key, fields) = tokens[0], self._key(tokens)
            if (key in self.entries) != bool(kind):
                raise head.error(f"This is {'not' if kind else 'already'} in `estimated_params`.")
            if kind == "_remove":
                del self.entries[key]
            elif not kind:
                self.entries[key] = self._prior(head, fields)
            elif len(fields) != len(
                names := ["initial"] if kind == "_init" else ["lower", "upper"]
            ):
                raise head.error(f"The name must be followed by {len(names)} value(s).")
            else:
                numbers = {
                    x: self.calibration.known(y, head) for x, y in zip(names, fields, strict=True)
                }
                self.entries[key] = self.entries[key]._replace(**numbers)  # type: ignore[arg-type]

    def describe(self, description: Description) -> None:
        """Add the parameters' priors to those of the sizes, and settle their initial values."""
        priors = description.priors | {k: x for k, x in self.entries.items() if isinstance(k, str)}
        description.priors = dict(sorted(priors.items(), key=lambda x: x[1].token.start))
        for name, prior in priors.items():
            value, is_open = description.values[name], math.isnan(prior.initial)
            initial = prior.mean if is_open else prior.initial
            if self.use_calibration and is_open and isinstance(value, float):
                description.priors[name] = prior._replace(initial=value)
            # A calibration that is absent, and not merely unknown, gives way to the initial value.
            if f"gives `{name}` no value" in str(value) and math.isfinite(initial):
                description.values[name] = initial

    def _key(self, tokens: list[Token]) -> tuple[str | tuple[str, ...], list[list[Token]]]:
        first, *fields = split(tokens)
        word = tokens[0].text.lower()
        if word == "stderr" and len(first) == 2:
            return noisy(first[1:], self.kinds), fields
        if word == "corr" and len(first) == 2 and fields and len(fields[0]) == 1:
            pair = noisy([first[1], *fields[0]], self.kinds)
            return pair[::-1] if pair[::-1] in self.entries else pair, fields[1:]
        if len(first) != 1 or self.kinds.get(first[0].text) != "parameter":
            raise tokens[0].error(
                "A DSGE-VAR is not estimated. Delete this line to estimate the model itself."
                if word == "dsge_prior_weight"
                else "This must start with a parameter, with `stderr name` or with `corr name, "
                "name`."
            )
        return first[0].text, fields

    def _prior(self, head: Token, fields: list[list[Token]]) -> Prior:
        shapes = [_SHAPES.get(x[0].text.lower()) if len(x) == 1 else None for x in fields]
        at = next((i for i, x in enumerate(shapes) if x), len(fields))
        before, after = (
            [self.calibration.known(x, head) for x in y] for y in (fields[:at], fields[at + 1 :])
        )
        if len(before) not in (0, 1, 3) or (at < len(fields) and not 2 <= len(after) <= 5):
            raise head.error(
                "The fields are: initial value, lower and upper bound, shape (such as `beta_pdf`), "
                "mean, standard deviation, and the two ends of the support."
            )
        numbers = (before + [math.nan] * 3)[:3] + (after + [math.nan] * 4)[:4]
        return Prior(head, "".join(x or "" for x in shapes), *numbers)


def restrictions(
    command: Command, kinds: dict[str, str], calibration: Calibration
) -> list[Restriction]:
    """Read ``irf_calibration`` or ``moment_calibration``. A response's first period is 1."""
    is_response, found = command.word == "irf_calibration", []
    kind = "relative response" if "relative_irf" in command.options else "response"
    for tokens in command.body:
        head, fields = tokens[0], split(tokens)
        problem = head.error(
            "Write `variable(periods), shock, bounds;` for a response, with periods from 1, or "
            "`variable, variable(lags), bounds;` for a moment. The bounds are `+`, `-` or `[a, b]`."
        )
        if len(fields) != 3 or not all(fields) or len(fields[is_response]) > 1:
            raise problem
        names, ends = (fields[0][0].text, fields[1][0].text), split(fields[2][1:-1])
        dates = _PERIODS.fullmatch("".join(x.text for x in fields[not is_response][1:]))
        if not dates or [*map(kinds.get, names)] != [
            "variable",
            "shock" if is_response else "variable",
        ]:
            raise problem
        first = int(dates[2] or is_response)
        first, last = sorted(
            x * (-1 if dates[1] == "-" else 1) for x in (first, int(dates[3] or first))
        )
        signs = {"+": (0.0, math.inf), "-": (-math.inf, 0.0)}
        bounds = signs.get(fields[2][0].text) or [calibration.known(x, head) for x in ends]
        if (
            len(bounds) != 2
            or not bounds[0] < bounds[1]
            or first < (1 if is_response else -MAX_SHIFT)
            or last > MAX_SHIFT
        ):
            raise problem
        found.append(
            Restriction(kind if is_response else "moment", names, range(first, last + 1), *bounds)
        )
    return found
