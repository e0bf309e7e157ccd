"""What watches over a command while it runs: the heartbeat, and the answer to Ctrl-C."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

from jaxrel.cli import heartbeat
from jaxrel.cli.terminal import Exit, tell
from jaxrel.core import progress

SILENT_SECONDS = 3.5
GRACE_SECONDS = 2.0  # after Ctrl-C, to save rows and tidy up


class _Pipe:
    """Passes the progress on to the heartbeat's process. The command never waits for it."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        if os.name == "posix":
            os.set_blocking(descriptor, False)

    def step(self, name: str) -> None:
        self._send(heartbeat.STEP + name)

    def drawn(self, open_line: bool) -> None:
        self._send(heartbeat.OPEN_BAR if open_line else heartbeat.CLOSED_BAR)

    def _send(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(self._descriptor, f"{line}\n".encode("ascii", "replace"))


@contextlib.contextmanager
def never_silent() -> Iterator[None]:
    """Name on standard error the step that `progress.doing` has under way, if nothing else shows progress."""
    try:
        command = [sys.executable, "-I", "-S", heartbeat.__file__, str(SILENT_SECONDS)]
        process = subprocess.Popen(command, stdin=subprocess.PIPE)
    except OSError:
        process = None
    if process is None or process.stdin is None:
        yield
        return
    with process:
        progress.listeners.append(pipe := _Pipe(process.stdin.fileno()))
        try:
            yield
        finally:
            progress.listeners.remove(pipe)
            process.kill()


@contextlib.contextmanager
def prompt_interrupts(message: str) -> Iterator[None]:
    """End the process soon after Ctrl-C, whatever it is doing.

    `KeyboardInterrupt` alone is not enough. It waits for compiled code to return, a library may swallow it or turn it
    into another error, and Python's exit waits for every thread. A study loses nothing by a sudden end.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # as in a background shell
        yield
        return
    interrupted, leaving = False, threading.Lock()

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    def leave() -> NoReturn:
        with leaving:
            try:
                tell(message)
            finally:
                os._exit(Exit.INTERRUPTED)

    def watch() -> None:
        while (number := heard.recv(1)) and number[0] != signal.SIGINT:
            pass
        if number:
            time.sleep(GRACE_SECONDS)
            leave()

    heard, told = socket.socketpair()
    told.setblocking(False)
    watcher = threading.Thread(target=watch, name="jaxrel-interrupts", daemon=True)
    watcher.start()
    before = signal.set_wakeup_fd(told.fileno())
    try:
        signal.signal(signal.SIGINT, interrupt)
        yield
    finally:
        if interrupted:
            leave()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(before)
        told.close()
        watcher.join()
        heard.close()
