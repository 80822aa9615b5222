"""A small policy model, solved by stacking its dates and conditioned as one normal vector."""

import functools
import itertools

import numpy as np
import pandas as pd
import scipy.linalg

import pymc_sysprior as sysprior

VARIABLES = ["gap", "pi", "rate", "neutral", "world"]
SD = {"demand": 0.6, "cost": 0.4, "policy": 0.3, "drift": 0.2, "foreign": 0.5}
SHOCKS, PAST, HORIZON, N = list(SD), 12, 7, 5
DATES = pd.period_range("2020Q1", periods=PAST + HORIZON, freq="Q")
DATA = pd.DataFrame(
    0.5 * np.random.default_rng(0).normal(size=(PAST, 3)), DATES[:PAST], ["pi", "rate", "world"]
)
DATA.iloc[[3, -1], [0, 2]] = np.nan
TEXT = """
gap = 0.2*gap(+1) + 0.6*gap(-1) - slope*(rate - pi(+1) - neutral) + 0.1*world + demand;
pi = 0.4*pi(+1) + 0.5*pi(-1) + 0.1*gap + cost;
rate = 0.7*rate(-1) + 0.3*(neutral + 1.8*pi + 0.5*gap) + policy;
neutral = 0.9*neutral(-1) + drift;  world = 0.8*world(-1) + foreign;"""


def economy(slope=0.15, **sd):
    names = {"variables": VARIABLES, "shocks": SD | sd, "observed": list(DATA)}
    return sysprior.from_equations(TEXT, parameters={"slope": slope}, **names)


@functools.cache
def _stacked(dates=150):
    """Return T, and the paths ``[date, variable, shock's date, shock]`` under perfect foresight."""
    lead, now = np.zeros((2, N, N))
    lag = np.diag([0.6, 0.5, 0.7, 0.9, 0.8])
    lead[0, :2], lead[1, 1] = [0.2, 0.15], 0.4
    now[0, 2:], now[1, 0], now[2, [0, 1, 3]] = [-0.15, 0.15, 0.1], 0.1, [0.15, 0.54, 0.3]
    terms = sum(np.kron(np.eye(dates, k=k), x) for k, x in ((1, lead), (0, now), (-1, lag)))
    paths = np.linalg.inv(np.eye(dates * N) - terms).reshape(dates, N, dates, N)
    return paths[0, :, 0] @ lag, paths[:HORIZON, :, :HORIZON] * list(SD.values())


def effect(shock, date, foreseen):
    """Return the path over the forecast after one standard deviation of a shock."""
    paths, j = _stacked()[1], SHOCKS.index(shock)
    if foreseen:
        return paths[:, :, date, j]
    return np.vstack([np.zeros((date, N)), paths[: HORIZON - date, :, 0, j]])


def onward(state):
    """Return the path over the forecast that follows a state."""
    return np.array([np.linalg.matrix_power(_stacked()[0], t + 1) @ state for t in range(HORIZON)])


def conditioned(cells=(), added=0, scale=1, data=DATA):
    """Return the variables and the shocks, each as its mean followed by loadings on normals.

    ``cells`` are further observations ``(date, variable, value, sd)``, and ``added`` is a path
    that is added to the forecast.
    """
    transition, impact, dates = _stacked()[0], _stacked()[1][0, :, 0], len(DATES)
    cells = [*cells, *((DATES.get_loc(t), x, y, 0) for (t, x), y in data.stack().dropna().items())]
    basis = np.eye(1 + N + dates * N + len(cells))
    cov = scipy.linalg.solve_discrete_lyapunov(transition, impact @ impact.T)
    state, paths = np.linalg.cholesky(cov) @ basis[1 : 1 + N], []
    shocks = basis[1 + N :][: dates * N].reshape(dates, N, -1) * np.atleast_2d(scale)[..., None]
    for shock in shocks:
        paths.append(state := transition @ state + impact @ shock)
    paths = np.array(paths)
    paths[PAST:, :, 0] += added
    misses = np.array(
        [
            paths[t, VARIABLES.index(name)] - value * basis[0] + sd * error
            for (t, name, value, sd), error in zip(cells, basis[-len(cells) :], strict=True)
        ]
    )
    return [x - x[..., 1:] @ np.linalg.pinv(misses[:, 1:]) @ misses for x in (paths, shocks)]


def hold(path, values, tools):
    """Add the smallest combination of ``tools`` that gives the ``(date, variable): value``."""
    if not values:
        return path
    at = tuple(np.transpose([(t, VARIABLES.index(name)) for t, name in values]))
    effects = np.array([x[at] for x in tools]).T
    return path + np.tensordot(
        np.linalg.pinv(effects) @ (list(values.values()) - path[at]), tools, 1
    )


def spells(rates, effects, floor):
    """Try every set of dates at the floor, and return each solution's shocks, shortest first."""
    found = []
    for count in range(len(rates) + 1):
        for dates in map(list, itertools.combinations(range(len(rates)), count)):
            sizes = np.zeros(len(rates))
            sizes[dates] = np.linalg.solve(effects[np.ix_(dates, dates)], floor - rates[dates])
            if (sizes >= 0).all() and (rates + effects @ sizes > floor - 1e-10).all():
                found.append(sizes)
    return found


def above(path, floor, tools=None, dates=range(HORIZON)):
    """Keep the rate above a floor at some dates, by a foreseen policy shock for each."""
    tools = np.array([effect("policy", t, True) for t in dates] if tools is None else tools)
    found = spells(path[dates, 2], tools[:, dates, 2].T, floor)
    return path + np.tensordot(found[0], tools, 1) if found else path * np.nan
