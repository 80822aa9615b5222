"""Which Metropolis proposal comes next, and how its step follows the acceptance rate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# The step of a Crank–Nicolson proposal is at most 1. Beyond that the number counts credit for
# independent proposals, which run for a few poor sweeps before they are given up.
_SHORTEST, _LONGEST = 1e-4, 2.5
# Near the optimum for a random walk in few dimensions. An independent proposal moves so much
# further that it pays at a lower rate.
_LOCAL_ACCEPTANCE, _INDEPENDENT_ACCEPTANCE = 0.3, 0.2
# The log of a step changes by this times the gap in acceptance, and falls faster than it rises.
_GAIN, _LOG_CHANGES = 3.0, (-1.0, 0.5)
# Among independent proposals every fourth is local, with this step, for particles where the fit
# is poor.
_LOCAL_EVERY, _LOCAL_STEP = 4, 0.7
# With a step below this, moving all coordinates at once gains less than moving a block.
_BLOCK_BELOW = 0.5


class Choice(NamedTuple):
    """A proposal. Block 0 is all real coordinates, and the others are numbered from 1."""

    block: int
    step: float
    independent: bool


def choose(steps: Mapping[int, float], turn: int, blocks: int) -> Choice:
    """Choose independent proposals while they are accepted, then local ones, then blocks too."""
    if blocks > 1 and steps.get(0, _LONGEST) < _BLOCK_BELOW and turn % 2:
        block = 1 + turn // 2 % blocks
        return Choice(block, steps.get(block, _LONGEST), False)
    step = steps.get(0, _LONGEST)
    independent = step > 1 and (turn + 1) % _LOCAL_EVERY != 0
    return Choice(0, step if independent else min(step, _LOCAL_STEP), independent)


def tuned(steps: Mapping[int, float], choice: Choice, acceptance: float) -> dict[int, float]:
    """Return the steps after a proposal was accepted at that rate."""
    step = steps.get(choice.block, _LONGEST)
    if choice.block == 0 and step > 1 and not choice.independent:
        return dict(steps)
    wanted = _INDEPENDENT_ACCEPTANCE if choice.independent else _LOCAL_ACCEPTANCE
    change = np.exp(np.clip(_GAIN * (acceptance - wanted), *_LOG_CHANGES))
    return {**steps, choice.block: float(np.clip(step * change, _SHORTEST, _LONGEST))}
