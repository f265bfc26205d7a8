"""Ctrl-C for the tests' own process."""

import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from clusters import wait_until


def waking():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def unheard():
    """Like a signal that comes just before a wait begins: it is noted, but wakes nobody."""
    _thread.interrupt_main()


either_ctrl_c = pytest.mark.parametrize("press", [waking, unheard])


@contextmanager
def interrupted(press, when):
    """Expect the block to end with the Ctrl-C that is pressed once `when()` is true."""

    def interrupt():
        wait_until(when)
        press()

    # A shell makes its background jobs ignore the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor() as pool, pytest.raises(KeyboardInterrupt):
            pool.submit(interrupt)
            yield
    finally:
        signal.signal(signal.SIGINT, inherited)
