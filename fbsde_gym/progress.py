"""Progress bars and one-line notices, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_console = Console(stderr=True, highlight=False, force_jupyter=False)  # rich's notebook display needs ipywidgets
_REDRAW, _PATIENCE = 0.25, 10.0  # seconds


def notify(message: str) -> None:
    _console.print(f"fbsde-gym: {message}", markup=False, soft_wrap=True)


def announcing(task: str, step: Callable[[], bool]) -> Callable[[], bool]:
    """`step`, which also says now and then that a long task is going on."""
    began, due = time.perf_counter(), _PATIENCE

    def announced() -> bool:
        nonlocal due
        if (seconds := time.perf_counter() - began) > due:
            due = 2 * seconds
            notify(f"still {task}, after {seconds:.0f} s")
        return step()

    return announced


@contextmanager
def progress_bar(title: str, shown: bool = True) -> Iterator[Callable[[float, float, str], None]]:
    """Yield `update(done, total, status)`."""
    if shown and "ipykernel" in sys.modules:
        with _plain_line(title) as update:
            yield update
        return
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[status]}")
    with Progress(*columns, TimeElapsedColumn(), console=_console, disable=not shown, refresh_per_second=4) as bar:
        task = bar.add_task(escape(title), total=None, status="")
        yield lambda done, total, status: bar.update(task, completed=done, total=total, status=escape(status))


@contextmanager
def _plain_line(title: str) -> Iterator[Callable[[float, float, str], None]]:
    """A line that rewrites itself, which every notebook can show."""
    began, drawn, line = time.perf_counter(), -_REDRAW, title

    def update(done: float, total: float, status: str) -> None:
        nonlocal drawn, line
        seconds = time.perf_counter() - began
        line = f"\r{title} [{'#' * round(20 * done / total):20}] {status} ({seconds:.0f} s)".ljust(len(line))
        if seconds >= drawn + _REDRAW:
            drawn = seconds
            print(line, end="", file=sys.stderr, flush=True)

    try:
        yield update
    finally:
        print(line, file=sys.stderr, flush=True)
