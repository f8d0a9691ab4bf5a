"""Ctrl-C while the main thread waits inside a compiled loop.

Python handles a signal only when the main thread next runs Python code, and a compiled loop may
call the host from other threads for days. The signal's number is written to the wakeup socket at
once, however, and any thread can read it there.
"""

import _thread
import atexit
import contextlib
import functools
import signal
import socket
import threading

from jaxrel.runtime.compiling import is_staging

_REDELIVERY_SECONDS = 0.5

_lock = threading.Lock()
_heard = bytearray()


class Watch:
    """Whether Ctrl-C has been pressed since an analysis began on the main thread."""

    def __init__(self) -> None:
        self.listening, self._staged = on_main_thread(), is_staging()
        self._redelivery = threading.Timer(0, _interrupt_main)
        if self.listening:
            ours = _sockets()[1].fileno()
            if (previous := signal.set_wakeup_fd(ours, warn_on_full_buffer=False)) != -1:
                signal.set_wakeup_fd(previous)  # An event loop keeps its own.
            self._before = _presses()

    def resume(self) -> None:
        """A program of the caller's own may run at any later time, so it forgets past presses."""
        if self.listening and self._staged:
            self._before = _presses()

    @property
    def pressed(self) -> bool:
        """A program with its own handler for the signal decides for itself what it means."""
        return self._redelivery.is_alive() or (
            self.listening
            and _presses() > self._before
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def redeliver(self) -> None:
        """Interrupt the main thread again soon if a callback, which must not raise, ran in it."""
        if on_main_thread():
            self._redelivery = threading.Timer(_REDELIVERY_SECONDS, _interrupt_main)
            self._redelivery.daemon = True
            self._redelivery.start()

    def delivered(self) -> None:
        """The analysis raises the interrupt itself."""
        self._redelivery.cancel()


def on_main_thread() -> bool:
    """Whether this is the thread that signals reach."""
    return threading.current_thread() is threading.main_thread()


@functools.cache
def _sockets() -> tuple[socket.socket, socket.socket]:
    for end in (ends := socket.socketpair()):
        end.setblocking(False)
        atexit.register(end.close)
    return ends


def _presses() -> int:
    with _lock, contextlib.suppress(BlockingIOError):
        while True:
            _heard.extend(number for number in _sockets()[0].recv(4096) if number == signal.SIGINT)
    return len(_heard)


def _interrupt_main() -> None:
    if hasattr(signal, "pthread_kill"):  # A real signal also ends a sleep.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()
