"""Running independent jobs: in turn, on local cores, or on an executor.

A job's result depends on nothing but its argument, which includes its seed, so it is the same
wherever it runs. BLAS is held to one thread for that reason too.
"""

import concurrent.futures as futures
import functools
import multiprocessing
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import cloudpickle
from rich.console import Console
from rich.progress import Progress as Display
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn
from threadpoolctl import threadpool_limits

_FORKS = sys.platform == "linux"

# A job reports a text, and may add the share of its work that is done. Progress takes the job's
# position first.
Report = Callable[..., None]
Progress = Callable[..., None]
Work = Callable[[Any, Report], Any]
Finished = Iterator[tuple[int, Any]]

_REFRESH_SECONDS = 0.2
_LOG_SECONDS = 15.0
# A smaller share of the work says too little about the time that is left.
_LEAST_DONE = 0.01


def run_jobs(
    work: Work,
    jobs: Sequence[Any],
    finished: dict[int, Any],
    *,
    cores: int,
    executor: Any = None,
    progress: Progress = lambda *news: None,
) -> None:
    """Store ``work(job, report)`` in ``finished``, by position, as each job ends.

    However this function ends, Ctrl-C included, the results so far are there and no local worker
    is left.
    """
    cores = min(cores, len(jobs))
    if executor is not None:
        results = _on_executor(work, jobs, executor)
    elif cores == 1:
        results = _in_turn(work, jobs, progress)
    elif _FORKS and not multiprocessing.current_process().daemon:
        results = _in_processes(work, jobs, cores, progress)
    else:
        # Without fork, a process takes seconds to start and needs a `__main__` guard.
        results = _in_threads(work, jobs, cores, progress)
    with threadpool_limits(1), closing(results):  # type: ignore[type-var]
        for position, result in results:
            finished[position] = result
            progress(position, "done", 1.0)


def _in_turn(work: Work, jobs: Sequence[Any], progress: Progress) -> Finished:
    for position, job in enumerate(jobs):
        yield position, work(job, functools.partial(progress, position))


def _in_threads(work: Work, jobs: Sequence[Any], cores: int, progress: Progress) -> Finished:
    stop = threading.Event()

    def report(position: int, *news: Any) -> None:
        if stop.is_set():
            raise futures.CancelledError
        progress(position, *news)

    with futures.ThreadPoolExecutor(cores) as pool:
        try:
            yield from _completed(
                [pool.submit(work, job, functools.partial(report, i)) for i, job in enumerate(jobs)]
            )
        finally:
            stop.set()


def _completed(pending: list[futures.Future]) -> Finished:
    positions = {future: position for position, future in enumerate(pending)}
    try:
        for future in futures.as_completed(pending):
            yield positions[future], future.result()
    finally:
        for future in pending:
            future.cancel()


def _run_pickled(payload: bytes, job: Any) -> Any:
    with threadpool_limits(1):
        return cloudpickle.loads(payload)(job, lambda *news: None)


def _on_executor(work: Work, jobs: Sequence[Any], executor: Any) -> Finished:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    try:
        payload = cloudpickle.dumps(work)
    except Exception as error:
        raise TypeError(
            f"The model cannot be sent to the executor: {error}. A `blackbox` function must not "
            "hold open files, locks or connections. Or leave `executor` out."
        ) from error
    yield from _completed([executor.submit(_run_pickled, payload, job) for job in jobs])


def _serve(work: Work, jobs: list[tuple[int, Any]], pipe: Connection) -> None:
    """Run jobs in a child process. The parent handles Ctrl-C for all."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def report(position: int, *news: Any) -> None:
        pipe.send(("report", position, news))

    for position, job in jobs:
        try:
            result = work(job, functools.partial(report, position))
            pipe.send(("result", position, result))
        except Exception as error:
            trace = traceback.format_exc()
            failure: Exception = RuntimeError(f"{type(error).__name__}: {error}")
            with suppress(Exception):
                failure = cloudpickle.loads(cloudpickle.dumps(error))
            pipe.send(("error", position, (cloudpickle.dumps(failure), trace)))
            return


def _in_processes(work: Work, jobs: Sequence[Any], cores: int, progress: Progress) -> Finished:
    context = multiprocessing.get_context("fork")
    workers: dict[Any, Any] = {}
    owed: dict[Any, int] = {}
    try:
        for first in range(cores):
            share = list(enumerate(jobs))[first::cores]
            receiver, sender = context.Pipe(duplex=False)
            workers[receiver] = context.Process(
                target=_serve, args=(work, share, sender), daemon=True
            )
            owed[receiver] = len(share)
            with sender, warnings.catch_warnings():
                # The children run NumPy alone, and take no lock that another thread may hold.
                warnings.filterwarnings("ignore", r".*fork\(\)")
                workers[receiver].start()
        # Every pass takes a message, and a worker that dies closes its pipe.
        while any(owed.values()):
            for ready in wait([pipe for pipe, count in owed.items() if count]):
                kind, position, content = _receive(ready)
                if kind == "report":
                    progress(position, *content)
                else:
                    owed[ready] -= 1
                    yield position, content
    finally:
        for receiver, worker in workers.items():
            if worker.pid is not None:
                worker.kill()
                worker.join()
            receiver.close()


def _receive(pipe: Any) -> tuple[str, int, Any]:
    try:
        kind, position, content = pipe.recv()
    except EOFError:
        raise RuntimeError(
            "A worker process died, perhaps for lack of memory. Try fewer draws, or `cores=1`."
        ) from None
    if kind == "error":
        raise cloudpickle.loads(content[0]) from RuntimeError(f"In a worker:\n{content[1]}")
    return kind, position, content


@contextmanager
def show_progress(label: str, count: int, enabled: bool | None) -> Iterator[Progress]:
    """Yield a function that sets a line's text, to which it adds the time that is left.

    In a log file, or if ``enabled`` is None, a line is added now and then once the run is long.
    """
    if enabled is not None and not enabled:
        yield lambda *news: None
        return
    console = Console(stderr=True)
    live = enabled and (console.is_terminal or console.is_jupyter)
    columns = (SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    # No thread refreshes the display, as worker processes are forked while it is shown.
    display = Display(
        *columns, console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    )
    names = [f"{label} {position + 1}" if count > 1 else label for position in range(count)]
    tasks = [display.add_task(f"{name}: waiting", total=1) for name in names]
    shown = began = time.monotonic()
    shares = [0.0] * count

    def update(position: int, text: str, share: float | None = None) -> None:
        nonlocal shown
        line = f"{names[position]}: {text}"
        shares[position] = shares[position] if share is None else share
        if text != "done" and (done := sum(shares) / count) > _LEAST_DONE:
            left = (time.monotonic() - began) * (1 - done) / done
            line += (
                f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
            )
        display.update(tasks[position], description=line, completed=int(text == "done"))
        if time.monotonic() - shown >= (_REFRESH_SECONDS if live else _LOG_SECONDS):
            shown = time.monotonic()
            display.refresh() if live else console.print(line, highlight=False)

    if live:
        with display:
            yield update
    else:
        yield update
