"""Counting the solves of a fit, and saying now and then how far it has come."""

import time
from collections.abc import Callable

_SHORTEST_SILENCE, _LONGEST_SILENCE = 2.0, 60.0  # seconds


class Progress:
    """Writes whole lines, which suit a log as well as a terminal.

    Args:
        say: Takes a line. By default nothing is said.
        delay: The seconds before the first line.
        poll: Called at each time step, so that it can raise to stop the fit. It may be collective.

    Attributes:
        solves: The number of solves that have begun.
        task: What the fit is doing.
        best: Its best values so far, in words.
    """

    def __init__(
        self,
        say: Callable[[str], object] = lambda line: None,
        delay: float = 0.0,
        poll: Callable[[], object] = lambda: None,
    ) -> None:
        self.solves, self.task, self.best = 0, "Fitting", ""
        self._say, self._delay, self._poll = say, delay, poll
        self._began, self._due = time.monotonic(), delay

    def begin(self, task: str) -> None:
        self.task, self.best = task, ""
        if not self._delay:
            self._due = 0.0

    def tick(self) -> None:
        """Note that a solve has taken one more step."""
        self._poll()
        spent = time.monotonic() - self._began
        if spent >= self._due and (self.best or spent >= _SHORTEST_SILENCE):
            self._due = spent + min(max(spent / 2, _SHORTEST_SILENCE), _LONGEST_SILENCE)
            best = f": {self.best}" if self.best else ""
            self._say(f"{self.task}, solve {self.solves}, after {spent:.0f} s{best}")
