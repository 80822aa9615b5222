"""Running a Scan, such as a Kalman filter, with one pass over time for the whole population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sysprior._compat.graphs import LoopLayout


@dataclass(frozen=True)
class Loop:
    """A Scan whose inputs and outputs have ``depth`` (0 or 1) batch axes before the time axis."""

    layout: LoopLayout
    body: Callable[..., Sequence[np.ndarray]]
    depth: int
    varying: tuple[bool, ...]

    def __call__(self, *arrays: np.ndarray) -> np.ndarray | list[np.ndarray]:
        layout = self.layout
        batch = np.broadcast_shapes(*(x.shape[: self.depth] for x in arrays))
        steps, sequences, histories, carried, lengths, constants = layout.split(
            list(zip(arrays, self.varying, strict=True))
        )
        sequences = [self._time_first(x) if varies else self._one(x) for x, varies in sequences]
        constants = [x if varies else self._one(x) for x, varies in constants]
        histories = [self._time_first(self._full(x, batch)).copy() for x, _ in histories]
        carried = [self._full(x, batch) for x, _ in carried]
        records: list[list[np.ndarray]] = [[] for _ in lengths]

        for t in range(int(steps[0].flat[0])):
            taps = zip(histories, layout.reads, strict=True)
            past = [history[t + tap, ...] for history, reads in taps for tap in reads]
            now = [sequence[t, ...] for sequence in sequences]
            results = iter(self.body(*now, *past, *carried, *constants))
            for history, writes in zip(histories, layout.writes, strict=True):
                for tap in writes:
                    history[t + tap] = next(results)
            for record in records:
                record.append(next(results))
            carried = [self._full(x, batch) for x in results]

        for record, (length, _) in zip(records, lengths, strict=True):
            # The gradient of a Scan may ask for more rows than there are steps.
            record += [np.zeros_like(record[0])] * (int(length.flat[0]) - len(record))
        series = [*histories, *(np.array(record) for record in records)]
        outputs = [*(self._full(self._time_first(x), batch) for x in series), *carried]
        return outputs if len(outputs) > 1 else outputs[0]

    def _time_first(self, x: np.ndarray) -> np.ndarray:
        return np.swapaxes(x, 0, self.depth)

    def _one(self, x: np.ndarray) -> np.ndarray:
        return x[0, ...] if self.depth else x

    def _full(self, x: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(x, batch + x.shape[self.depth :])
