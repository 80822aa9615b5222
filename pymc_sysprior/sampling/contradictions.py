"""Bounds that leave no room at all, such as opposite signs for one response.

A search would close in on their common edge for ever, so they are looked for before it starts.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.optimize

from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.nuts.relaxation import margins_of
from pymc_sysprior.sampling.smc.tempering import SearchError

# Margins of length one whose combination is shorter than this cancel but for rounding.
_CANCELLED = 1e-11
# With several times more points than margins, a relation among those is no accident. The most
# margins take a second to decompose.
_POINTS_PER_MARGIN, _SPARE_POINTS, _MOST_MARGINS = 3, 200, 1000


def refuse_opposed_bounds(
    evaluator: Evaluator, priors: Sequence[SystemPrior], draw: Callable[[int], np.ndarray]
) -> None:
    """Refuse bounds whose margins, with positive weights, add up to a constant of zero or less."""
    pairs = [(prior.name, x) for prior in priors for x in margins_of(prior) or ()]
    if not pairs:
        return
    function = evaluator.function([x for _, x in pairs])
    count = sum(x[0].size for x in function(evaluator.examples))
    if count > _MOST_MARGINS:
        return
    points = draw(_POINTS_PER_MARGIN * count + _SPARE_POINTS)
    arrays = [x.reshape(len(x), -1) for x in function(points)]
    names = np.repeat([name for name, _ in pairs], [x.shape[1] for x in arrays])
    margins = np.hstack(arrays)
    margins = margins[~np.isnan(margins).any(axis=1)]
    usable = np.isfinite(margins).all(axis=0) & np.any(margins != margins[:1], axis=0)
    names, margins = names[usable], margins[:, usable]
    if not 0 < 2 * len(names) <= len(margins):
        return
    # A column of ones takes up the constant. Rows are scaled, or explosive draws would hide all.
    table = np.column_stack(
        [margins / np.median(np.abs(margins) + 1e-300, axis=0), np.ones(len(margins))]
    )
    table /= np.linalg.norm(table, axis=1, keepdims=True)
    relations = scipy.linalg.null_space(table / np.linalg.norm(table, axis=0), _CANCELLED)
    if not relations.size:
        return
    relations[np.abs(relations) < np.sqrt(_CANCELLED)] = 0
    found = scipy.optimize.linprog(
        np.zeros(relations.shape[1]),
        A_ub=-relations,
        b_ub=np.zeros(len(relations)),
        A_eq=relations.sum(axis=0, keepdims=True),
        b_eq=[1],
        bounds=(None, None),
    )
    if found.success:
        weights = (relations @ found.x)[:-1]
        involved = list(dict.fromkeys(names[weights > 1e-3 * weights.max()].tolist()))
        raise SearchError(
            f"The bounds of the system priors {involved} contradict each other: they ask for "
            "opposite signs of one quantity, or leave no room between them. Loosen or drop one."
        )
