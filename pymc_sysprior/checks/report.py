"""What `summary` returns, and how it is printed."""

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_sysprior.checks.measures import STATISTICS

STAGES = {
    "stated": "stated",
    "marginal": "marginal prior",
    "composite": "composite prior",
    "posterior": "posterior",
}

_WIDTH = 100
_MAX_ROWS = 60
_MAX_NAMES = 12


def interval_text(mean: float, lower: float, upper: float) -> str:
    """Format a mean and an interval, to about three digits of the interval's width."""
    if np.isnan(lower):
        return "not defined"
    finite = [abs(x) for x in (mean, lower, upper) if np.isfinite(x)]
    scale = upper - lower if lower < upper and len(finite) > 1 else max(finite, default=0)
    digits = 2 - int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 0
    form = f"z.{max(digits, 0)}f" if -4 < digits < 7 else ".4g"
    centre = "no mean" if np.isnan(mean) else format(mean, form)
    return f"{centre} [{lower:{form}}, {upper:{form}}]"


def share_text(share: float) -> str:
    """Format a share in percent, without rounding it to 0% or 100%."""
    if np.isnan(share):
        return "not defined"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def names_text(names: list[str]) -> str:
    """List names, and count those that are too many."""
    rest = len(names) - _MAX_NAMES
    return ", ".join(names[:_MAX_NAMES]) + (f" and {rest} more" if rest > 0 else "")


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What `summary` returns. Print it, or read its parts.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each system prior or element. ``stated_mean``, ``stated_lower`` and
        ``stated_upper``, and the same for ``marginal``, ``composite`` and ``posterior``; NaN where
        not defined. Then the shares of the marginal prior at which the statistic is ``defined`` and
        ``feasible``; the Kolmogorov ``distance`` of the composite prior from the stated one, and
        whether that is ``far``; the ``p_value`` of the shift to the posterior, and whether the
        data are in ``conflict`` with the system prior.
    parameters : pandas.DataFrame
        A row for each element of a free variable: its ``long_name``, its prior's ``family``, and
        its mean and interval as in ``table``. Then the Kolmogorov ``distance`` between marginal and
        composite prior, and whether it ``moved``; whether it is ``identified`` by the data, and if
        not, the system priors that it is ``held_by``.
    feasible : float
        The share of the marginal prior that all system priors admit together.
    conditions : dict
        For each condition that the system priors imply, such as ``"stationary"``, the share of the
        marginal prior that meets it.
    warnings, notes : tuple of str
        What needs attention, and what helps to read the table.
    prob : float
        The probability in each interval, which is central.
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    feasible: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    prob: float
    _cells: pd.DataFrame
    conditions: dict[str, float] = field(default_factory=dict)

    def _paragraphs(self) -> list[str]:
        moved = self.parameters["moved"]
        verdicts = {
            "Moved by the system priors": moved.fillna(False),
            "Left alone": ~moved.fillna(True),
            "Not known to have moved or not": moved.isna(),
        }
        lines = [f"{text}: {self._names(rows)}." for text, rows in verdicts.items() if rows.any()]
        lines[:0] = [
            f"{adjective.capitalize()}: {share_text(share)} of the marginal prior."
            for adjective, share in self.conditions.items()
            if not np.isnan(share)
        ]
        if len(self.table) > 1 and not np.isnan(self.feasible):
            lines.insert(
                0, f"Feasible together: {share_text(self.feasible)} of the marginal prior."
            )
        lines += [f"Warning: {text}" for text in self.warnings]
        return lines + [f"Note: {text}" for text in self.notes]

    def _names(self, chosen: pd.Series) -> str:
        """Name a variable in place of its elements if all of them are chosen."""
        variables = self.parameters["variable"]
        whole = chosen.astype(bool).groupby(variables).transform("all")
        names = variables.where(whole, variables.index)[chosen.astype(bool)]
        return names_text(list(dict.fromkeys(names)))

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the printed cells, by heading."""
        cells = self.parameters[["long_name", "family"]].rename(columns={"long_name": "name"})
        cells = cells.loc[:, (cells != "").any()]
        for stage, title in list(STAGES.items())[1:]:
            if title in self._cells:
                numbers = self.parameters[[f"{stage}_{x}" for x in STATISTICS]].to_numpy()
                cells = cells.assign(**{title: [interval_text(*x) for x in numbers]})
        heading = f"Mean [{100 * self.prob:g}% interval] of each"
        return {f"{heading} statistic": self._cells, f"{heading} parameter": cells}

    def __repr__(self) -> str:
        lines = []
        for heading, cells in self._tables().items():
            spaced = cells.rename(columns=lambda title: f" {title}")
            lines += [heading, spaced.to_string(max_rows=_MAX_ROWS, min_rows=_MAX_NAMES), ""]
        wrapped = [textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in self._paragraphs()]
        return "\n".join(lines + wrapped)

    def _repr_html_(self) -> str:
        tables = [f"<p>{k}</p>{x.to_html(max_rows=_MAX_ROWS)}" for k, x in self._tables().items()]
        return "".join(tables + [f"<p>{html.escape(text)}</p>" for text in self._paragraphs()])
