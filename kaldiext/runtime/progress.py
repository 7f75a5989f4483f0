"""Progress bars, drawn only when the command line turns them on for a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

enabled = False


@contextmanager
def progress(title: str, total: int, unit: str = "frames") -> Iterator[Callable[[int], None]]:
    """Show a progress bar during the block, and yield a thread-safe function that advances it."""
    if not enabled:
        yield lambda done: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(
        total=total, desc=title, unit=f" {unit}", unit_scale=total > 9999, leave=False
    ) as bar:

        def advance(done: int) -> None:
            with lock:
                bar.update(done)

        yield advance


@contextmanager
def overall(state: Callable[[], tuple[float, str]]) -> Iterator[None]:
    """Show an overall progress bar above the others during the block.

    `state` is called twice a second, and returns the fraction done and a remark.
    """
    if not enabled:
        yield
        return
    from tqdm import tqdm

    def tick() -> None:
        while True:
            bar.n, bar.desc = state()
            bar.refresh()
            if finished.wait(0.5):
                return

    finished, ticker = threading.Event(), threading.Thread(target=tick, daemon=True)
    with tqdm(total=1, bar_format="{percentage:3.0f}% in all{desc} |{bar}|", leave=False) as bar:
        ticker.start()
        try:
            yield
        finally:
            finished.set()
            ticker.join()


def write_line(text: str, to_stdout: bool) -> None:
    """Print a line without garbling any progress bar."""
    stream = sys.stdout if to_stdout else sys.stderr
    if enabled:
        from tqdm import tqdm

        tqdm.write(text, stream)
    else:
        stream.write(text + "\n")
    stream.flush()
