"""Independent draws from the composite prior, by rejection from the marginal prior.

The envelope is 1 if all system priors are hard bounds, and the draws are then exact. Otherwise it
is the highest density among all proposals (Caffo, Booth and Davison 2002), and every proposal is
judged against that final value. The region above it holds about one accepted draw's worth of
mass, so at least `_FEWEST` draws are accepted, however few are wanted.
"""

import functools
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_sysprior.draws.estimates import Estimate
from pymc_sysprior.sampling.parallel import Progress, Report, run_jobs
from pymc_sysprior.sampling.smc.tempering import Target

_FEWEST = 500
_MAX_ROUNDS = 100
_PARALLEL_SECONDS = 0.3


class TooRareError(ValueError):
    """Rejection would need more proposals than it may use."""


class _Batch(NamedTuple):
    """Proposals that may be accepted: those whose key exceeds the final log envelope."""

    points: np.ndarray
    keys: np.ndarray
    log_envelope: float
    log_sums: list[float]


def _propose(
    target: Target, size: int, log_envelope: float, seed: np.random.SeedSequence, report: Report
) -> _Batch:
    rng = np.random.default_rng(seed)
    points = target.draw(size, rng)
    points = points[~np.isnan(points[:, 0])]
    weights = target.system(points)
    log_envelope = max(log_envelope, weights.max(initial=-np.inf))
    keys = weights + rng.standard_exponential(len(points))
    kept = keys > log_envelope
    # The sums of the weights and of their squares give log Z and its error.
    sums = [np.logaddexp.reduce(x * weights[weights > -np.inf], initial=-np.inf) for x in (1, 2)]
    return _Batch(points[kept], keys[kept], log_envelope, sums)


@dataclass(frozen=True)
class Rejection:
    """Accepted points, the share of proposals that were accepted, and an estimate of log Z."""

    points: np.ndarray
    acceptance_rate: float
    log_normalizer: Estimate


def sample_rejection(
    target: Target,
    draws: int,
    seed: np.random.SeedSequence,
    *,
    exact: bool,
    lowest_rate: float,
    max_proposals: int,
    cores: int,
    executor: Any,
    progress: Progress,
) -> Rejection:
    """Propose in rounds of batches, each round as long as the acceptance so far suggests.

    ``exact`` says that the system priors are zero or one. `TooRareError` is raised as soon as the
    acceptance rate is seen to be below ``lowest_rate``, or too low for ``max_proposals``.
    """
    fast = target.system.is_fast and target.draw.simulator.is_fast  # type: ignore[attr-defined]
    size = max(100, min(20_000 if fast else 1000, 400_000 // target.layout.size))
    wanted = draws if exact else max(draws, _FEWEST)
    lowest_rate = max(lowest_rate, wanted / max_proposals)
    batches: list[_Batch] = []
    log_envelope, count, seconds = 0.0 if exact else -np.inf, 1, 0.0
    for _ in range(_MAX_ROUNDS):
        finished: dict[int, _Batch] = {}
        started = time.perf_counter()
        run_jobs(
            functools.partial(_propose, target, size, log_envelope),
            seed.spawn(count),
            finished,
            cores=cores if seconds * count > _PARALLEL_SECONDS else 1,
            executor=executor,
            progress=functools.partial(_report, progress, finished, len(batches), count, size),
        )
        seconds = (time.perf_counter() - started) / count
        batches += [finished[position] for position in range(count)]
        log_envelope = max(batch.log_envelope for batch in batches)
        accepted = np.concatenate([b.points[b.keys > log_envelope] for b in batches])
        proposals = size * len(batches)
        if len(accepted) >= wanted:
            total, squares = logsumexp([batch.log_sums for batch in batches], axis=0)
            error = max(np.exp(squares - 2 * total) - 1 / proposals, 0) ** 0.5
            normalizer = Estimate(total - np.log(proposals), error)
            return Rejection(accepted[:draws], len(accepted) / proposals, normalizer)
        # The rate is unlikely to be above this.
        highest_rate = (len(accepted) + 3 * np.sqrt(len(accepted)) + 3) / proposals
        if highest_rate < lowest_rate or proposals >= max_proposals:
            break
        needed = 1.05 * (wanted - len(accepted)) * proposals / (len(accepted) + 1)
        allowed = min(
            needed, (100 if len(accepted) > 20 else 3) * proposals, max_proposals - proposals
        )
        count = int(np.ceil(allowed / size))
    raise TooRareError(
        f"Rejection accepted {len(accepted):,} of {proposals:,} proposals, too few to reach "
        f"{wanted:,} draws within `max_proposals={max_proposals:,}`. Use `method='smc'`."
    )


def _report(
    progress: Progress, finished: dict, earlier: int, count: int, size: int, *unused: Any
) -> None:
    done, planned = earlier + len(finished), earlier + count
    progress(0, f"{done * size:,} of {planned * size:,} proposals", done / planned)
