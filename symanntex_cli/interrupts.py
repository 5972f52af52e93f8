"""Handle Ctrl-C: count it even if a library catches it, and delay it until an import has ended."""

import _thread
import signal
import threading
from types import FrameType
from typing import Any

# How often an interrupt that waits for the end of an import tries again, in seconds.
RETRY = 0.02


class Interrupts:
    """Count the presses of Ctrl-C in a block, and end the block quietly after one.

    Within an import, a library may swallow a `KeyboardInterrupt`, turn it into another error or
    crash. So the first press waits for the import to end. A second does not wait.
    """

    def __init__(self) -> None:
        self.count = 0
        self._waiting: threading.Timer | None = None
        self._retrying = False

    def __enter__(self) -> "Interrupts":
        # A job in the background ignores the signal, and only the main thread can handle it.
        self._handling = (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and threading.current_thread() is threading.main_thread()
        )
        if self._handling:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> bool:
        if self._handling:
            signal.signal(signal.SIGINT, lambda *_: None)
            self._stop_waiting()
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.count = self.count or int(isinstance(error, KeyboardInterrupt))
        return self.count > 0

    def raise_if_waiting(self) -> None:
        """Act now on a press that came during an import, before its next try is due."""
        if self.count:
            self._stop_waiting()
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.count += not self._retrying
        self._retrying = False
        if self.count == 1 and _is_importing(frame):
            self._waiting = threading.Timer(RETRY, self._retry)
            self._waiting.start()
            return
        self._stop_waiting()
        raise KeyboardInterrupt

    def _retry(self) -> None:
        self._retrying = True
        _thread.interrupt_main()

    def _stop_waiting(self) -> None:
        if self._waiting:
            self._waiting.cancel()
            self._waiting.join()


def _is_importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None
