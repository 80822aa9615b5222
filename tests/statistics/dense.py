"""A state space as one Gaussian vector, with a flat prior on its first few states."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.stats

import pymc_sysprior as sysprior


@dataclass
class Dense:
    """The first ``diffuse`` states have the unit roots, and do not feed into the others."""

    t: np.ndarray
    r: np.ndarray
    z: np.ndarray
    h: np.ndarray
    diffuse: int
    c: np.ndarray | None = None
    scale: np.ndarray | None = None

    def system(self, basis=None, units=None):
        """Return the system with its states in another basis, and its variables in other units."""
        basis = np.eye(len(self.t)) if basis is None else basis
        units = np.ones(len(self.z)) if units is None else units
        inverse = np.linalg.inv(basis)
        return sysprior.StateSpace(
            basis @ self.t @ inverse,
            basis @ self.r,
            units[:, None] * self.z @ inverse,
            obs_cov=np.outer(units, units) * self.h,
            state_intercept=None if self.c is None else basis @ self.c,
        )

    def scaled(self, scale):
        return replace(self, scale=scale)

    def _affine(self, dates):
        """Return states, shocks and variables as maps of (1, δ, independent standard normals)."""
        (n, q), p, d = self.r.shape, len(self.z), self.diffuse
        c = np.zeros(n) if self.c is None else self.c
        scale = np.ones((dates, q)) if self.scale is None else self.scale[:dates]
        basis = np.eye(1 + n + dates * (q + p))
        shocks = basis[1 + n :][: dates * q].reshape(dates, q, -1) * scale[..., None]
        noise = _root(self.h) @ basis[1 + n + dates * q :].reshape(dates, p, -1)
        state, t, r = basis[1 : 1 + n].copy(), self.t[d:, d:], self.r[d:]
        if d < n:
            state[d:] = _root(scipy.linalg.solve_discrete_lyapunov(t, r @ r.T)) @ state[d:]
            state[d:, 0] = np.linalg.solve(np.eye(n - d) - t, c[d:])
        states = []
        for date in range(dates):
            state = self.t @ state + np.outer(c, basis[0]) + self.r @ shocks[date]
            states.append(state)
        return np.array(states), shocks, self.z @ np.array(states) + noise

    def _contrasts(self, data):
        """Return the observations, and what is left of them once the resolving ones fix δ."""
        states, shocks, variables = self._affine(len(data))
        seen, d = ~np.isnan(data), self.diffuse
        surprises = variables[seen]
        surprises[:, 0] -= data[seen]
        first = []
        for row in range(len(surprises)):
            if len(first) < d and np.linalg.matrix_rank(
                surprises[[*first, row], 1 : 1 + d], 1e-9
            ) > len(first):
                first.append(row)
        fixed = np.linalg.solve(surprises[first, 1 : 1 + d], surprises[first])
        rest = np.delete(surprises, first, axis=0)
        return [x - x[..., 1 : 1 + d] @ fixed for x in (rest, states, shocks, variables)]

    def log_likelihood(self, data):
        rest = self._contrasts(data)[0]
        factor = np.linalg.qr(rest[:, 1:].T, mode="r")
        standard = np.linalg.solve(factor.T, rest[:, 0])
        return scipy.stats.norm.logpdf(standard).sum() - np.log(np.abs(np.diag(factor))).sum()

    def moments(self, data):
        """Return the mean and the variance of states, shocks and variables, given the data."""
        rest, *maps = self._contrasts(data)
        basis, factor = np.linalg.qr(rest[:, 1:].T)
        centre = -basis @ np.linalg.solve(factor.T, rest[:, 0])
        return [
            (
                x[..., 0] + x[..., 1:] @ centre,
                ((x[..., 1:] - x[..., 1:] @ basis @ basis.T) ** 2).sum(-1),
            )
            for x in maps
        ]


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))


def _with_cycle(unit_roots, impact, design, noise, drift=None):
    """Append an AR(2) that every variable loads on, and that feeds into the first state."""
    d, p = len(unit_roots), len(design)
    t = scipy.linalg.block_diag(unit_roots, [[1.2, -0.5], [1, 0]])
    t[0, d] = 0.1
    r = scipy.linalg.block_diag(impact, [[0.8], [0]])
    z = np.hstack([design, np.array([[1, 0], [0.3, 0.2], [-0.5, 0.4]])[:p]])
    return Dense(t, r, z, np.array(noise, float), d, drift and np.array([*drift, 0.2, 0]))


SEASONS = [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
CORRELATED = [[0.3, 0.1, -0.1], [0.1, 0.2, 0], [-0.1, 0, 0.4]]
CASES = {
    "drift": _with_cycle([[1]], [[0.7]], [[1]], [[0]], [0.8]),
    "stationary first": _with_cycle([[1]], [[0.7]], [[0], [1]], np.diag([0.1, 0])),
    "several": _with_cycle(np.eye(2), [[1, 0], [0.5, 0.4]], [[1, 0], [2, 0], [1, 1]], CORRELATED),
    "double": _with_cycle(
        [[1, 1], [0, 1]], np.diag([0.5, 0.1]), [[1, 0], [0, 0]], np.diag([0, 0.2])
    ),
    "fixed slope": _with_cycle([[1, 1], [0, 1]], [[0.5], [0]], [[1, 0]], [[0.1]]),
    "seasonal": _with_cycle(
        scipy.linalg.block_diag(1, SEASONS),
        np.eye(4, 2) * 0.3,
        [[1, 1, 0, 0]],
        [[0.1]],
        [0.1, 0, 0, 0],
    ),
}


def mixing(rng, n):
    """Return a dense basis that is not orthogonal, and loses two digits at most."""
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return left * np.geomspace(1, 10, n) @ right


def series(case, dates=40, gaps=True):
    """Return data whose last series starts late, with whole dates missing and a ragged edge."""
    data = 50 + np.random.default_rng(0).normal(size=(dates, len(case.z))).cumsum(axis=0)
    data[:, ~case.z[:, : case.diffuse].any(axis=1)] -= 50
    if data.shape[1] == 3:
        data[:, 1] += 50
    if gaps:
        data[: dates // 3, -1] = data[[1, dates // 2, dates // 2 + 1]] = data[-2:, 0] = np.nan
    return data
