"""How a check fails, and how it waits."""

from __future__ import annotations

import time
from collections.abc import Callable

PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.05


class Failure(SystemExit):
    """A check has failed, or cannot be made. Uncaught, it ends the script with its text and status 1."""

    def __init__(self, complaint: str) -> None:
        super().__init__(f"FAILED: {complaint}")


def expect(holds: object, complaint: str) -> None:
    if not holds:
        raise Failure(complaint)


def wait_for(obstacle: Callable[[], str | None], seconds: float = PATIENCE_SECONDS) -> float:
    """Waits until `obstacle` names none, and returns the seconds that it took."""
    started = time.monotonic()
    while (complaint := obstacle()) is not None:
        expect(time.monotonic() - started < seconds, f"after {seconds:g} s, {complaint}")
        time.sleep(_POLL_SECONDS)
    return time.monotonic() - started


def eventually(what: str, holds: Callable[[], object], seconds: float = PATIENCE_SECONDS) -> float:
    """The same, for a condition that has nothing to say about why it does not hold."""
    return wait_for(lambda: None if holds() else f"gave up waiting until {what}", seconds)
