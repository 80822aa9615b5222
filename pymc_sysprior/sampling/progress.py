"""A progress display with one line for each chain."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Display
from rich.progress import SpinnerColumn, TextColumn, TimeElapsedColumn

from pymc_sysprior.sampling.parallel import Progress

_REFRESH_SECONDS = 0.2
_LOG_SECONDS = 15.0


@contextmanager
def show_progress(label: str, count: int, enabled: bool | None) -> Iterator[Progress]:
    """Yield a function that sets a line's text.

    In a log file, or if ``enabled`` is None, a line is added now and then once the run is long.
    """
    if enabled is not None and not enabled:
        yield lambda position, text: None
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
    shown = time.monotonic()

    def update(position: int, text: str) -> None:
        nonlocal shown
        line = f"{names[position]}: {text}"
        display.update(tasks[position], description=line, completed=int(text == "done"))
        if time.monotonic() - shown >= (_REFRESH_SECONDS if live else _LOG_SECONDS):
            shown = time.monotonic()
            display.refresh() if live else console.print(line, highlight=False)

    if live:
        with display:
            yield update
    else:
        yield update
