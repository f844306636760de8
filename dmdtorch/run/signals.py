"""Ctrl-C and SIGTERM as requests to save and stop."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from dmdtorch.run.record.result import Result


class Interrupted(KeyboardInterrupt):
    """Raised after a run that was told to stop has saved its checkpoint and its `result`."""

    def __init__(self, number: int, result: Result) -> None:
        super().__init__(f"stopped at round {result.steps}; resume from {result.folder}")
        self.signal, self.result = number, result


class StopRequest:
    """While active, notes a signal in `number` instead of ending the process mid-round."""

    def __init__(self, active: bool) -> None:
        self.number = 0
        self._active = active and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}
        self._presses = 0

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.number = number
        # One Ctrl-C can arrive twice, from the terminal and from a launcher. A third ends it.
        self._presses += number == signal.SIGINT
        if self._presses >= 3:
            raise KeyboardInterrupt

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM) if self._active else ():
            self._earlier[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
