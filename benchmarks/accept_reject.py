"""Accept-reject for two sign-restricted VARs, in vectorised NumPy, as a yardstick.

The usual versions follow the papers, on whole batches with ``numpy.linalg``. The tailored ones
use all that is special to their restrictions: they fix signs and order by inspection, draw
coefficients only where the signs hold on impact, and replace factorisations by formulas.
"""

import itertools

import numpy as np

from examples import kilian_murphy, uhlig


class FlatPosterior:
    """The normal-inverse-Wishart posterior of a VAR."""

    def __init__(self, data, lags, intercept):
        values = data.to_numpy()
        y, past = values[lags:], [values[lags - i : -i] for i in range(1, lags + 1)]
        x = np.hstack(past + [np.ones((len(y), 1))] * intercept)
        q, r = np.linalg.qr(x)
        self.root = np.linalg.inv(r)
        self.mean = self.root @ q.T @ y
        errors = y - x @ self.mean
        self.scale, self.degrees = np.linalg.cholesky(errors.T @ errors), len(y) - x.shape[1]

    def factors(self, count, rng):
        """Draw Cholesky factors of Σ, shaped ``(n, n, count)``, so that inner loops are long."""
        n = len(self.scale)
        inverse = np.zeros((n, n, count))
        for i in range(n):
            below = rng.standard_normal((i, count))
            inverse[i, :i] = -np.einsum("km,kjm->jm", below, inverse[:i, :i])
            inverse[i, i] = 1
            inverse[i, : i + 1] /= np.sqrt(rng.chisquare(self.degrees - n + 1 + i, count))
        return np.tensordot(self.scale, inverse, 1)

    def coefficients(self, factors, rng):
        """Draw B' given factors shaped ``(count, n, n)``."""
        n, k = self.mean.T.shape
        errors = factors @ rng.standard_normal((len(factors), n, k))
        return self.mean.T + (errors.reshape(-1, k) @ self.root.T).reshape(-1, n, k)


def _responses(lags, impact, horizon):
    count, n, k = lags.shape
    history = np.zeros((count, horizon * n + k + n))
    history[:, horizon * n : (horizon + 1) * n] = impact
    for start in range((horizon - 1) * n, -1, -n):
        history[:, start : start + n] = (lags @ history[:, start + n : start + n + k, None])[..., 0]
    return history[:, : (horizon + 1) * n].reshape(count, horizon + 1, n)[:, ::-1]


def usual_uhlig(data, law, rng, count=1000):
    """Return the reported responses of the draws that pass, and how many rotations were tried."""
    names, signs = list(data), np.array(list(uhlig.SIGNS.values()))
    rows, factors = (
        [names.index(x) for x in uhlig.SIGNS],
        law.factors(count, rng).transpose(2, 0, 1),
    )
    q, lags = rng.standard_normal((count, len(names), 1)), law.coefficients(factors, rng)
    impact = (factors @ (q / np.linalg.norm(q, axis=1, keepdims=True)))[..., 0]
    early = _responses(lags, impact, uhlig.LAST_RESTRICTED)[..., rows] * signs
    flips = (early >= 0).all(axis=(1, 2)) - 1.0 * (early <= 0).all(axis=(1, 2))
    paths = _responses(lags[flips != 0], (flips[:, None] * impact)[flips != 0], 60)
    return np.stack([paths[:, h, names.index(x)] for x, h in uhlig.REPORTED], axis=1), 2 * count


def usual_kilian_murphy(law, rng, elasticity, count=10_000):
    """Do the same for the oil market, where each rotation stands for 48."""
    q = np.linalg.qr(rng.standard_normal((count, 3, 3))).Q
    impact = law.factors(count, rng).transpose(2, 0, 1) @ q
    impact *= np.sign(impact[:, 2:])
    orders = (impact[..., list(order)] for order in itertools.permutations(range(3)))
    impact = np.concatenate([x[(x * kilian_murphy.SIGNS >= 0).all(axis=(1, 2))] for x in orders])
    impact = impact[(impact[:, 0, 1:] / 12 / impact[:, 2, 1:] <= elasticity).all(axis=1)]
    return np.column_stack([impact[:, 2], impact[:, 1, 2]]), 48 * count


def tailored_uhlig(data, law, rng, count=4000):
    """Return what `usual_uhlig` does."""
    names, signs = list(data), np.array(list(uhlig.SIGNS.values()))
    rows, factors = [names.index(x) for x in uhlig.SIGNS], law.factors(count, rng)
    q = rng.standard_normal((len(names), count))
    impact = np.einsum("ijm,jm->im", factors, q / np.linalg.norm(q, axis=0))
    impact *= np.sign(impact[names.index("rate")])
    kept = (impact[rows] * signs[:, None] >= 0).all(axis=0)
    impact, lags = impact.T[kept], law.coefficients(factors.transpose(2, 0, 1)[kept], rng)
    early = _responses(lags, impact, uhlig.LAST_RESTRICTED)
    kept = (early[..., rows] * signs >= 0).all(axis=(1, 2))
    paths = _responses(lags[kept], impact[kept], 60)
    return np.stack([paths[:, h, names.index(x)] for x, h in uhlig.REPORTED], axis=1), 2 * count


def tailored_kilian_murphy(law, rng, elasticity, count=10_000):
    """Return what `usual_kilian_murphy` does."""
    first, second = rng.standard_normal((2, 3, count))
    first /= np.linalg.norm(first, axis=0)
    second -= first * np.sum(first * second, axis=0)
    second /= np.linalg.norm(second, axis=0)
    q = np.stack([first, second, np.cross(first, second, axis=0)], axis=1)
    impact = np.einsum("ikm,kjm->ijm", law.factors(count, rng), q)
    impact *= np.sign(impact[2])
    # Each shock has its own pair of signs for production and activity.
    kinds, passed = 2 * (impact[0] > 0) + (impact[1] > 0), []
    wanted = (2 * (kilian_murphy.SIGNS[0] > 0) + (kilian_murphy.SIGNS[1] > 0))[:, None]
    for order in map(list, itertools.permutations(range(3))):
        passed.append(impact[..., (kinds[order] == wanted).all(axis=0)][:, order])
    impact = np.concatenate(passed, axis=-1)
    impact = impact[..., (impact[0, 1:] / 12 / impact[2, 1:] <= elasticity).all(axis=0)]
    return np.stack([*impact[2], impact[1, 2]], axis=1), 48 * count
