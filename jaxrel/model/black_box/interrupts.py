"""Ctrl-C while the main thread waits inside a compiled loop.

Python handles a signal only when the main thread next runs Python code, and a compiled loop may
call the host from other threads for days. The signal's number is written to the wakeup socket at
once, however, and any thread can read it there.
"""

import _thread
import atexit
import contextlib
import signal
import socket
import threading

_REDELIVERY_SECONDS = 0.5

_sockets: list[socket.socket] = []
_lock = threading.Lock()
_count = 0


def on_main_thread() -> bool:
    """Whether this is the thread that signals reach."""
    return threading.current_thread() is threading.main_thread()


def _listen() -> None:
    """Install the wakeup socket, unless an event loop has its own."""
    with _lock:
        if not _sockets:
            _sockets.extend(socket.socketpair())
            for end in _sockets:
                end.setblocking(False)
                atexit.register(end.close)
    previous = signal.set_wakeup_fd(_sockets[1].fileno(), warn_on_full_buffer=False)
    if previous not in (-1, _sockets[1].fileno()):
        signal.set_wakeup_fd(previous)


def _presses() -> int:
    global _count
    with _lock, contextlib.suppress(BlockingIOError):
        while _sockets:
            _count += _sockets[0].recv(4096).count(signal.SIGINT)
    return _count


def _interrupt_main() -> None:
    if hasattr(signal, "pthread_kill"):  # A real signal also ends a sleep.
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()


class Watch:
    """Whether Ctrl-C has been pressed since an analysis began on the main thread."""

    def __init__(self) -> None:
        self._listening = on_main_thread()
        self._redelivery: threading.Timer | None = None
        if self._listening:
            _listen()
        self.restart()

    def restart(self) -> None:
        """Forget earlier presses."""
        self._before = _presses()

    @property
    def pressed(self) -> bool:
        """A program with its own handler for the signal decides for itself what it means."""
        if self._redelivery is not None and self._redelivery.is_alive():
            return True
        return (
            self._listening
            and _presses() > self._before
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def redeliver(self) -> None:
        """Interrupt the main thread again soon: a callback must not raise, and ``jit`` cannot."""
        self._redelivery = threading.Timer(_REDELIVERY_SECONDS, _interrupt_main)
        self._redelivery.daemon = True
        self._redelivery.start()

    def delivered(self) -> None:
        """The analysis raises the interrupt itself."""
        if self._redelivery is not None:
            self._redelivery.cancel()
