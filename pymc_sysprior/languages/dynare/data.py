"""The data that a .mod file's ``estimation`` names, with its options."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sysprior.languages import matlab
from pymc_sysprior.languages.description import DataFile
from pymc_sysprior.languages.dynare.calibration import Calibration
from pymc_sysprior.languages.source import Budget, EquationError, Source, listing

_SUFFIXES = (".m", ".mat", ".csv", ".xls", ".xlsx")
# Options and commands that give another likelihood than the Kalman filter's of the data file.
OTHER_LIKELIHOODS = (
    "data", "filter_initial_state", "heteroskedastic_filter", "dsge_var", "endogenous_prior",
    "occbin_setup", "prior_restrictions.routine",
)  # fmt: skip


def is_set(options: dict[str, str], name: str) -> bool:
    """Tell whether an option is present and not switched off."""
    return options.get(name, "0").lower() not in ("0", "false")


def read_data(file: DataFile, observed: tuple[str, ...]) -> tuple[pd.DataFrame, int, float, bool]:
    """Return the table, the presample, the start's variance or 0, and whether it is demeaned."""
    options, folder, token = file

    def whole(name: str, default: int, least: int = 1) -> int:
        text = options.get(name, str(default)).strip("[]")
        if not (text.isdecimal() and len(text) < 10 and int(text) >= least):
            raise token.error(f"`{name}` must be one whole number from {least}, and not `{text}`.")
        return int(text)

    refused = [x for x in OTHER_LIKELIHOODS if is_set(options, x)]
    if refused := refused + [f"lik_init={x}" for x in [whole("lik_init", 1)] if x > 3]:
        raise token.error(
            f"{listing(refused)} would change the likelihood, and is not supported. Remove it, or "
            "pass `data` to `likelihood`, with any `shock_scale`, `initial_mean` and `initial_cov`."
        )
    if not (observed and options.get("datafile")):
        raise token.error("Without `varobs` and a `datafile` here, `likelihood` needs `data`.")
    path = folder / options["datafile"].replace("\\", "/")
    paths = [path] if path.suffix.lower() in _SUFFIXES else [Path(f"{path}{x}") for x in _SUFFIXES]
    if len(found := [x for x in paths if x.is_file()]) != 1:
        raise token.error(
            f"Exactly one of {listing(x.name for x in paths)} must be in {str(path.parent)!r}, but "
            f"there are {len(found)}. Correct `datafile`, or pass `data` to `likelihood`."
        )
    try:
        table = _table(found[0], observed, options)
    # The readers of Excel's formats raise errors of many kinds for a file that is damaged.
    except Exception as error:
        raise token.error(f"{found[0].name} cannot be read as the data. {error}") from None
    first = whole("first_obs", 1) - 1
    last = first + whole("nobs", max(len(table) - first, 1))
    if last > len(table):
        raise token.error(f"The sample ends at row {last}, but {found[0].name} has {len(table)}.")
    table = table.iloc[first:last]
    if is_set(options, "loglinear") and not is_set(options, "logdata"):
        if (table <= 0).any(axis=None):
            raise token.error(
                "`loglinear` takes the data's logs, but some are not positive. If they are logs, "
                "add `logdata`."
            )
        table = np.log(table)
    table = table.reset_index(drop=True) if isinstance(table.index, pd.RangeIndex) else table
    is_demeaned, is_wide = is_set(options, "prefilter"), whole("lik_init", 1) == 2
    variance = matlab.number_of(options.get("Harvey_scale_factor", "10"), token) if is_wide else 0.0
    return table - table.mean() * is_demeaned, whole("presample", 0, 0), variance, is_demeaned


def _table(path: Path, observed: tuple[str, ...], options: dict[str, str]) -> pd.DataFrame:
    suffix, index = path.suffix.lower(), None
    content: Any
    if suffix == ".mat":
        content = matlab.read_mat(path)
    elif suffix == ".m":
        script = Calibration({}, {}, path.parent, Budget())
        for tokens in matlab.read_script(Source.read(path)):
            script.run(tokens)
        content = script.workspace.values
    else:
        content = _sheet(path, options).rename(columns=lambda x: str(x).strip())
        # Dynare reads dates from the first column.
        first = content.iloc[:, 0]
        if first.name not in observed and first.astype(str).str.match(r"\s*\d{4}[-QqMm]").all():
            index = pd.Index(first.map(lambda x: x.strip() if isinstance(x, str) else x), name=None)
    if absent := [x for x in observed if x not in content]:
        raise ValueError(f"It has no series {listing(absent)}.")
    for name in observed:
        if isinstance(content[name], EquationError):
            raise content[name]
        if isinstance(content[name], dict) or np.size(content[name]) != max(
            np.shape(content[name]), default=0
        ):
            raise ValueError(f"`{name}` is not one vector of numbers.")
    return pd.DataFrame({x: np.ravel(content[x]).astype(float) for x in observed}, index)


def _sheet(path: Path, options: dict[str, str]) -> pd.DataFrame:
    """Read a CSV file, or a range of cells of an Excel sheet. The first row holds the names."""
    if path.suffix.lower() == ".csv":
        cells = pd.read_csv(
            path, header=None, dtype=str, skipinitialspace=True, encoding_errors="replace"
        )
    else:
        sheet = options.get("xls_sheet", "1")
        cells = pd.read_excel(path, int(sheet) - 1 if sheet.isdecimal() else sheet, header=None)
        if area := options.get("xls_range"):
            if not (corners := re.fullmatch(r"([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)", area.upper())):
                raise ValueError("`xls_range` must have the form `B1:F200`.")
            left, right = (
                sum((ord(y) - 64) * 26**i for i, y in enumerate(x[::-1]))
                for x in corners.group(1, 3)
            )
            cells = cells.iloc[int(corners[2]) - 1 : int(corners[4]), left - 1 : right]
    if len(cells) < 2 or cells.empty:
        raise ValueError("It needs a row of names, and numbers below them.")
    return cells.iloc[1:].set_axis(cells.iloc[0], axis=1)
