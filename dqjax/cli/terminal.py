"""Printing in any encoding, and progress on a terminal."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

QUIET_SECONDS = 0.5  # work that is done sooner shows no progress

_ASCII = str.maketrans(
    {"−": "-", "ε": "eps", "λ": "lambda", "…": "...", "→": "->", "×": "x", "≈": "~"}
    | {"≤": "<=", "≥": ">=", "±": "+/-", "²": "^2", "₁": "1", "₂": "2", "χ": "chi"}
    | {"θ": "theta", "°": " deg"}
)


def show(text: str, stream: TextIO) -> None:
    """Print a line, with ASCII spellings if the stream cannot carry its symbols."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[float], None]]:
    """Show the activity and its time on standard error, if that is a terminal.

    Yields a function that takes the fraction done, where that is known.
    """
    stream, start, finished = sys.stderr, time.monotonic(), threading.Event()
    fraction = ""

    def advance(done: float) -> None:
        nonlocal fraction
        fraction = f" {done:.0%}"

    def tick() -> None:
        line, pause = "", QUIET_SECONDS
        while not finished.wait(pause):
            line, pause = f"{activity}{fraction} ({time.monotonic() - start:.0f} s)", 0.2
            print(f"\r{line}", end="", file=stream, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)

    ticker = threading.Thread(target=tick, daemon=True)
    if stream.isatty():
        ticker.start()
    try:
        yield advance
    finally:
        finished.set()
        if ticker.is_alive():
            ticker.join()


@contextlib.contextmanager
def computing(activity: str) -> Iterator[None]:
    """`progress` for compiled code, which Python cannot interrupt: Ctrl-C ends the process."""
    with contextlib.ExitStack() as stack:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        stack.enter_context(progress(activity))
        yield
