"""Numbers from the cells of a table, which may be text as spreadsheets write it."""

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_sysprior.exceptions import InputWarning, warn

# How FRED, Eurostat, the World Bank, the Federal Reserve and Excel mark a missing value.
_MISSING = {"", ".", "..", "...", "…", ":", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a"}
_MISSING |= {"nan", "nd", "null", "none"}


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?")


_NOTATIONS = {".": _number(".", ","), ",": _number(",", ".")}
_MARKED = r"(\W*|\w{1,3}[ $]\W*)\d[\d.,'’ ]*(e[+-]?\d+)?\W*\w{0,3}\W*"


def _tidy(text: str) -> str:
    return " ".join(text.replace("−", "-").split()).casefold()


def is_blank(cell: Any) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return _tidy(cell) in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def readings(cell: Any) -> dict[str, float]:
    """Return the number in a cell under each decimal mark with which it is one."""
    if is_blank(cell):
        return dict.fromkeys(_NOTATIONS, np.nan)
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        return dict.fromkeys(_NOTATIONS, float(cell))
    text = _tidy(cell) if isinstance(cell, str) else ""
    return {
        point: float(re.sub(rf"[^\de+\-{point}]", "", text).replace(",", "."))
        for point, pattern in _NOTATIONS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Any) -> bool:
    """Tell whether a cell holds a number, and not a mark for a missing one."""
    return bool(readings(cell)) and not is_blank(cell)


def looks_numeric(cell: Any) -> bool:
    """Tell whether a cell is a number, perhaps with a sign or unit around it, as "$5" is."""
    return is_number(cell) or bool(isinstance(cell, str) and re.fullmatch(_MARKED, _tidy(cell)))


def is_text(column: Any) -> bool:
    """Tell whether a column holds words, and nothing that looks like a number."""
    cells = [cell for cell in column if not is_blank(cell)]
    return bool(cells) and all(isinstance(x, str) and not looks_numeric(x) for x in cells)


def as_numbers(frame: pd.DataFrame, what: str) -> np.ndarray:
    """Return the cells in float64, with NaN for missing ones, or name one that is no number."""
    values = np.empty(frame.shape)
    texts = (x for _, column in frame.items() if column.dtype.kind not in "biuf" for x in column)
    commas = any(isinstance(x, str) and "," in x and list(readings(x)) == [","] for x in texts)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values[:, j] = _read_column(column, frame, commas, what)
    # pandas takes 1.500 for 1.5, also beside columns that show the file to have decimal commas.
    for (label, column), x in zip(frame.items(), values.T, strict=True) if commas else ():
        grouped = np.abs(x[np.isfinite(x)])
        if (
            column.dtype.kind == "f"
            and (grouped % 1).any()
            and ((grouped >= 1) & (grouped < 1000)).all()
        ):
            warn(
                f"`{what}` has decimal commas, but its column {label!r} was read with a decimal "
                "point. If that separates thousands, read the file with `decimal=',', "
                "thousands='.'`.",
                InputWarning,
            )
    return values


def _read_column(column: pd.Series, frame: pd.DataFrame, commas: bool, what: str) -> list[float]:
    """Read a column with the one decimal mark that suits all of its cells."""

    def refuse(row: int, reason: str) -> ValueError:
        return ValueError(
            f"`{what}` has {column.iloc[row]!r} in row {column.index[row]}, column "
            f"{column.name!r}, which {reason}"
        )

    cells, points = [readings(cell) for cell in column], set(_NOTATIONS)
    for row, cell in enumerate(cells):
        if not cell:
            raise refuse(
                row,
                "is not a plain number. Remove any unit, such as %, or leave the cell empty if it "
                "is missing. If the file has lines above its header or below its data, skip them "
                "when you read it.",
            )
        if not points & set(cell):
            raise refuse(row, "has another decimal mark than the cells above it. Use one.")
        points &= set(cell)
    doubtful = [i for i, x in enumerate(cells) if len(points) > 1 and abs(x["."] - x[","]) > 0]
    if doubtful:
        # 1.234 has a decimal point, unless the table has decimal commas, or the file's reader
        # made numbers of other columns and left this one as text.
        declined = any(x.kind == "f" for x in frame.dtypes) and all(
            isinstance(x, str) and is_number(x) for x in column.dropna()
        )
        if declined or commas or any("," in str(x) for x in column):
            cell = cells[doubtful[0]]
            raise refuse(
                doubtful[0],
                f"could be {cell['.']:g} or {cell[',']:g}. Read the file with `decimal=` and "
                "`thousands=`.",
            )
    point = "." if "." in points else ","
    return [cell[point] for cell in cells]
