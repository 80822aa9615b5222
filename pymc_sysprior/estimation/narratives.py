"""Narrative restrictions: what is known of a VAR's shocks at some dates."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.estimation import events
from pymc_sysprior.estimation.additions import WEIGHT_SUFFIXES, add_weight, adding, dimension
from pymc_sysprior.estimation.events import CLAIMS, Contribution, Event, Sign
from pymc_sysprior.history.data import Data, read_data
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.marks import ReadsData
from pymc_sysprior.priors.potentials import POTENTIAL_SUFFIX, potential
from pymc_sysprior.sampling.arguments import count
from pymc_sysprior.statistics.arguments import check_system, select
from pymc_sysprior.systems.multivariate import VAR

_SIGNS = {1: 1, -1: -1, "+": 1, "-": -1, "positive": 1, "negative": -1}
_MOST_SIMULATIONS = 2**16


class Narrated(ReadsData):
    """The margins of events, which are of the system that has these variables and shocks."""

    __props__ = ("subject", "events")  # type: ignore[assignment]

    def __init__(self, subject: tuple, events: tuple[Event, ...]) -> None:
        self.subject, self.events = subject, events


def narrative(
    name: str,
    system: VAR,
    data: Any,
    *,
    shock: str | int | None = None,
    date: Any,
    sign: Any = None,
    variable: Any = None,
    contribution: str | None = None,
    simulations: int = 512,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Restrict the sign of a shock at given dates, or its contribution to a variable there.

    The restriction is divided by its probability under each parameter value, had the shocks been
    drawn afresh. Without that, it would favour parameters under which any shocks would meet it.
    The restriction becomes the system prior ``name``, and the divisor ``<name>_weight``. Signs
    alone have the same probability everywhere, and need no weight. The samplers report
    ``weights_effective_size`` in ``sample_stats``.

    Narratives that share a date are not independent, so a later one is divided by its probability
    given the earlier ones. Both system priors read the data.

    Parameters
    ----------
    name : str
    system : VAR
        With a shock for each variable, as from `rotate`.
    data : table
    shock : str or int
        It may be left out if the system names just one.
    date : date, slice or list
        A slice, or a longer span such as a year, is one episode. Each entry of a list is an
        episode of its own.
    sign : {1, -1}, or one for each episode, optional
        The shock's sign at every date of the episode. ``"+"`` and ``"-"`` serve too.
    variable : str, int or list, optional
        The variable whose unexpected change the shock explains: what the episode's shocks add to
        it at the last date.
    contribution : {"largest", "overwhelming", "smallest", "negligible"}, default "largest"
        In absolute value, the shock's contribution is above that of each other shock, or above
        their sum; or else it is below each, or below their sum. Shocks with no name count.
    simulations : int
        The quasi-random shocks behind the probability, raised to a power of two.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    TensorVariable
        A margin for each statement, which is not negative where it holds: the shock times its
        sign, or its lead as a share of all absolute contributions.

    See Also
    --------
    structural_shocks, shock_contributions : Statistics for a `potential`, which has no divisor.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), Narrative sign restrictions for SVARs.

    Examples
    --------
    >>> data = dict(zip(["output", "rate"], np.random.default_rng(1).normal(size=(2, 50))))
    >>> with pm.Model() as model:
    ...     svar = sysprior.rotate("rotation", sysprior.bvar("var", data, 1), shocks="policy")
    ...     _ = sysprior.narrative("hike", svar, data, date=20, sign=1, variable="rate")
    >>> model.coords["hike_statement"]
    ('policy > 0 at 20', 'policy largest in rate at 20')
    """
    model = current_model(model, "narrative", root=False)
    with adding(name, ("", POTENTIAL_SUFFIX, *WEIGHT_SUFFIXES), model, "narrative"):
        position = _check(system, shock)
        if (simulations := count(simulations, "simulations")) > _MOST_SIMULATIONS:
            raise ValueError(f"`simulations` is {simulations}; the limit is {_MOST_SIMULATIONS}.")
        table = read_data(system, data, fewest=system.order + 1)
        if table.tensor.ndim != 2:
            raise ValueError("`narrative` takes one table of data, not a batch.")
        episodes = [tuple(table.dates[rows]) for rows in _episodes(table, date, system.order)]
        stated = _signs(position, episodes, sign)
        stated += _claims(system, position, episodes, variable, contribution)
        if not stated:
            raise ValueError("The narrative says nothing. Give a `sign`, a `variable` or both.")
        subject = (system.variables, system.all_shocks, system.named_impact.name)
        earlier = _earlier(model.root, subject)
        stated = list(dict.fromkeys(stated))
        _check_consistent(earlier, stated, system, table.dates)

        longest = max(len(x.dates) for x in (*earlier, *stated))
        responses = system.impact[None]
        if longest > 1:
            responses = propagate(system.lags, system.impact, system.design, longest)
        texts = [_describe(x, system, table.dates) for x in stated]
        margins = Narrated(subject, tuple(stated))(_margins(system, table, stated, responses))
        dims = dimension(f"{model.name_for(name)}_statement", texts, name, model)
        margins = potential(name, margins, lower=0, dims=dims, model=model)

        before, after = (events.linked(list(dict.fromkeys(x))) for x in (earlier, earlier + stated))
        terms = [
            side * events.log_probability(group, responses, simulations)
            for side, groups, unchanged in ((1, before, after), (-1, after, before))
            for group in groups
            if group not in unchanged and any(isinstance(x, Contribution) for x in group)
        ]
        if terms:
            add_weight(name, pt.add(*terms), model)
    return margins


def _check(system: Any, shock: Any) -> int:
    """Return the shock's position."""
    check_system(system)
    square = len(system.variables) == len(system.all_shocks)
    if not isinstance(system, VAR) or not square or system.broadcast(pt.zeros(())).ndim:
        raise TypeError(
            "`narrative` takes a single VAR with a shock for each variable, so that the data "
            "reveal the shocks. For other systems, put a `potential` on `structural_shocks`."
        )
    positions = select(shock, system.shocks, "shock", False).positions
    if len(positions) > 1:
        raise ValueError(f"A narrative is about one shock. Pass one of {list(system.shocks)}.")
    return positions[0]


def _episodes(table: Data, date: Any, lags: int) -> list[np.ndarray]:
    """Return the rows of each episode."""
    entries = [date] if isinstance(date, slice) or np.ndim(date) == 0 else list(date)
    if all(isinstance(x, bool | np.bool_) for x in entries):
        entries = list(table.dates[np.atleast_1d(labels.locate(table.dates, date))])
    episodes = [np.atleast_1d(labels.locate(table.dates, x)) for x in entries]
    first, stop = table.span.start + lags, table.span.stop
    for rows in episodes:
        if np.any(np.diff(rows) != 1):
            raise ValueError("The dates of an episode must follow each other. List them singly.")
        if outside := [row for row in rows if not first <= row < stop]:
            when, start, end = (
                labels.format_date(table.dates, i) for i in (outside[0], first, stop - 1)
            )
            raise ValueError(
                f"The date {when} is outside the sample. After the first {lags} dates, which are "
                f"initial conditions, there are shocks from {start} to {end}."
            )
        if table.values is not None and np.isnan(table.values[rows[0] - lags : rows[-1] + 1]).any():
            raise ValueError(
                f"The shocks of {labels.format_date(table.dates, rows[0])} are not known, as "
                f"`data` has missing values in that episode or in the {lags} dates before it."
            )
    return episodes


def _signs(shock: int, episodes: list[tuple], sign: Any) -> list[Event]:
    if sign is None:
        return []
    if labels.is_labelled(sign):
        raise TypeError("`sign` takes no labels. Pass a list, in the order of `date`.")
    signs = [sign] * len(episodes) if np.ndim(sign) == 0 else list(sign)
    plain = all(isinstance(x, str | numbers.Real) and not isinstance(x, bool) for x in signs)
    if len(signs) != len(episodes) or not plain or any(x not in _SIGNS for x in signs):
        raise ValueError(
            f"`sign` must be 1 or -1, or one of those for each of the {len(episodes)} episodes in "
            f"`date`; got {sign!r}."
        )
    pairs = zip(episodes, signs, strict=True)
    return [Sign(shock, (date,), _SIGNS[x]) for dates, x in pairs for date in dates]


def _claims(system: VAR, shock: int, episodes: list[tuple], variable: Any, claim: Any) -> list:
    if variable is None:
        if claim is not None:
            raise ValueError("`contribution` needs the `variable` that the shock contributes to.")
        return []
    claim = "largest" if claim is None else claim
    if not isinstance(claim, str) or claim not in CLAIMS:
        raise ValueError(f"`contribution` must be one of {list(CLAIMS)}, not {claim!r}.")
    if len(system.variables) == 1:
        raise ValueError("With one shock there is none to compare it with. Leave `variable` out.")
    rows = select(variable, system.variables, "variable", False).positions
    return [Contribution(shock, dates, row, claim) for dates in episodes for row in rows]


def _earlier(model: pm.Model, subject: tuple) -> list[Event]:
    ops = [node.op for node in toposort(model.potentials) if isinstance(node.op, Narrated)]
    return [event for op in ops if op.subject == subject for event in op.events]


def _contradict(a: Event, b: Event) -> bool:
    if isinstance(a, Sign) and isinstance(b, Sign):
        return a._replace(sign=-a.sign) == b
    if isinstance(a, Sign) or isinstance(b, Sign) or (a.dates, a.variable) != (b.dates, b.variable):
        return False
    sides = CLAIMS[a.claim][1], CLAIMS[b.claim][1]
    if a.shock != b.shock:
        return sides == (1, 1) or a.claim == b.claim == "smallest"
    return sides[0] != sides[1] and {a.claim, b.claim} != {"largest", "negligible"}


def _check_consistent(earlier: list, stated: list, system: VAR, dates: pd.Index) -> None:
    for new in stated:
        if old := [x for x in (*earlier, *stated) if _contradict(x, new)]:
            first, second = (_describe(x, system, dates) for x in (old[0], new))
            raise ValueError(f"The narratives {first!r} and {second!r} contradict each other.")


def _describe(event: Event, system: VAR, dates: pd.Index) -> str:
    ends = [labels.format_date(dates, dates.get_loc(event.dates[i])) for i in (0, -1)]
    when = f"at {ends[0]}" if len(event.dates) == 1 else f"from {ends[0]} to {ends[1]}"
    if isinstance(event, Sign):
        return f"{system.shocks[event.shock]} {'>' if event.sign > 0 else '<'} 0 {when}"
    return (
        f"{system.shocks[event.shock]} {event.claim} in {system.variables[event.variable]} {when}"
    )


def _margins(
    system: VAR, table: Data, stated: Sequence[Event], responses: TensorVariable
) -> TensorVariable:
    """Return a vector, from the shocks of just the dates that are needed."""
    dates, n = (
        list(dict.fromkeys(x for event in stated for x in event.dates)),
        len(system.variables),
    )
    rows = np.array([table.dates.get_loc(date) for date in dates])
    data: Any = table.tensor if table.values is None else table.values
    past = pt.as_tensor(
        data[rows[:, None] - np.arange(1, system.order + 1)].reshape((len(rows), -1))
    )
    errors = data[rows].T - product(
        system.lags, pt.specify_shape(past, (len(rows), n * system.order)).T
    )
    if system.intercept is not None:
        errors = errors - system.intercept[:, None]
    if system.exogenous is not None:
        regressors = system.exogenous.loc[table.dates[rows]].to_numpy()
        errors = errors - product(system.exogenous_coefs, pt.constant(regressors.T))
    shocks, margins = solve(system.impact, pt.specify_shape(errors, (n, len(rows)))).T, []
    for event in stated:
        own = shocks[np.array([dates.index(date) for date in event.dates])]
        if isinstance(event, Sign):
            margins.append(event.sign * own[0, event.shock])
        else:
            sizes = pt.specify_shape(events.contributions(event, responses, own), n)
            margins.append(events.margin(event, sizes))
    return pt.stack(margins)
