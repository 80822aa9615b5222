"""Matching a user's labels to the names along an axis."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pymc_sysprior.exceptions import InputWarning, warn


def plain(label: Any) -> str:
    """Return a label without case, outer spaces or a byte-order mark, even a misdecoded one."""
    return re.sub("^(\ufeff|ï»¿)", "", str(label)).strip().casefold()


def find(labels: Iterable[Any], names: Iterable[Any], what: str) -> list[int | None]:
    """Return the position of each name's label. An exact match goes before a loose one."""
    labels, names = list(labels), list(names)
    exact, loose = _by_key(labels, str), _by_key(labels, plain)
    taken = {i for name in names for i in exact.get(str(name), [])}
    positions: list[int | None] = []
    for name in names:
        hits = exact.get(str(name)) or [i for i in loose.get(plain(name), []) if i not in taken]
        if len(hits) > 1:
            raise ValueError(
                f"`{what}` has more than one label for {name!r}: {[labels[i] for i in hits]}. "
                "Keep one of them."
            )
        if hits and hits[0] in positions:
            raise ValueError(
                f"The label {labels[hits[0]]!r} of `{what}` could mean {name!r} or "
                f"{names[positions.index(hits[0])]!r}. Spell it as the one you mean."
            )
        positions.append(hits[0] if hits else None)
    return positions


def _by_key(labels: list[Any], key: Any) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        positions.setdefault(key(label), []).append(i)
    return positions


def in_place(positions: Sequence[int | None], count: int) -> bool:
    """Tell whether reading ``count`` labels in order goes against none that is a name."""
    return len(positions) == count and all(i in (None, j) for j, i in enumerate(positions))


def are_words(labels: Iterable[Any]) -> bool:
    """Tell labels that someone chose from the row and column numbers that libraries fill in."""
    automatic = re.compile(r"(unnamed: |column_?)?\d*|obs_value")
    return any(isinstance(x, str) and not automatic.fullmatch(plain(x)) for x in labels)


def is_unnamed(label: Any) -> bool:
    """Tell whether a file's header had nothing above a column."""
    return isinstance(label, str) and bool(
        re.fullmatch(r"(unnamed: \d+|column_?\d+)?", plain(label))
    )


@dataclass(eq=False)
class Axis:
    """An axis that several inputs share, such as the variables of a system.

    Attributes
    ----------
    meaning : str
        What the axis counts: "variable", "shock", a dimension's name.
    names : tuple, optional
        The names of its entries.
    given : bool
        Whether the user chose the names, as opposed to defaults such as ``y0``.
    length : int, optional
        The number of its entries, once an input has fixed it.
    aliases : tuple of tuples
        Labels that shared nothing with the names and so were taken in order. They are further
        names for the entries, to which later inputs are held.
    ordered_by_plain_input : bool
        Whether an input without labels came before the aliases. Two labelled inputs that disagree
        then leave open which of them is in its order.
    excluded : tuple
        Names of other things, such as unobserved variables, which no entry may be read from.
    related : tuple
        Further names, such as those of states, whose columns a user may expect to be read.
    """

    meaning: str
    names: tuple[Any, ...] | None = None
    given: bool = True
    length: int | None = None
    aliases: tuple[tuple[Any, ...], ...] = ()
    ordered_by_plain_input: bool = False
    excluded: tuple[Any, ...] = ()
    related: tuple[Any, ...] = ()

    def shared(self, labels: Sequence[Any]) -> float:
        """Return the share of the labels that are names or aliases."""
        known = {plain(x) for x in itertools.chain(self.names or (), *self.aliases)}
        return sum(plain(x) in known for x in labels) / max(len(labels), 1)

    def known_as(self, labels: Sequence[Any]) -> tuple[Any, ...] | None:
        """Return the names or else the aliases, whichever these labels refer to."""
        keys = [plain(x) for x in labels]
        if self.names and set(keys) & set(map(plain, self.names)) and not self._from_one(keys):
            return self.names
        return next((x for x in self.aliases if set(keys) & set(map(plain, x))), None)

    def _from_one(self, keys: list[str]) -> bool:
        """Recognise x1, x2, …, which overlap with the defaults x0, x1, … by accident."""
        stem = plain(self.names[0]).removesuffix("0") if self.names else ""
        return not self.given and keys == [f"{stem}{i + 1}" for i in range(len(self.names or ()))]

    def take_in_order(self, labels: Sequence[Any], what: str, *, quiet: bool = False) -> None:
        """Accept labels by position, with a warning if the user named both sides."""
        if not are_words(labels):
            return
        if others := [x for x in labels if plain(x) in map(plain, self.excluded)]:
            raise ValueError(
                f"`{what}` is labelled {others}, which the system has but does not observe. "
                f"Give data for {list(self.names or ())}, or change `observed`."
            )
        if self.given and self.names and are_words(self.names) and not quiet:
            warn(
                f"`{what}` is labelled {list(labels)}, but the {self.meaning} names are "
                f"{list(self.names)}, so it is read in the order given. Rename the labels, or "
                "remove them with `.to_numpy()`.",
                InputWarning,
            )
        if len(set(map(plain, labels))) == len(labels):
            self.aliases += (tuple(labels),)
