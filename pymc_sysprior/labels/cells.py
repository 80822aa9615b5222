"""Numbers from the cells of a table, which may be text as spreadsheets write it."""

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# How FRED, Eurostat, the World Bank, the Federal Reserve and Excel mark a missing value.
_MISSING = {"", ".", "..", "...", "…", ":", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a"}
_MISSING |= {"nan", "nd", "null", "none"}


def _number(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?")


_NOTATIONS = {".": _number(".", ","), ",": _number(",", ".")}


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


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds words and no number."""
    cells = [cell for cell in column if not is_blank(cell)]
    return bool(cells) and all(isinstance(cell, str) and not readings(cell) for cell in cells)


def as_numbers(frame: pd.DataFrame, what: str) -> np.ndarray:
    """Return the cells in float64, with NaN for missing ones, or name one that is no number."""
    values = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, j] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values[:, j] = _read_column(column, what)
    return values


def _read_column(column: pd.Series, what: str) -> list[float]:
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
                "is not a number. Correct it, or leave it empty if it is missing. If the file has "
                "lines above its header or below its data, skip them when you read it.",
            )
        if not points & set(cell):
            raise refuse(row, "has another decimal mark than the cells above it. Use one.")
        points &= set(cell)
    for row, cell in enumerate(cells):
        if len(points) > 1 and abs(cell["."] - cell[","]) > 0:
            # Nothing in the column settles it. A point is then what pandas takes it for.
            if not any("," in str(x) for x in column):
                break
            raise refuse(
                row,
                f"could be {cell['.']:g} or {cell[',']:g}. Read the file with `decimal=','` or "
                "with `thousands=','`.",
            )
    point = "." if "." in points else ","
    return [cell[point] for cell in cells]
