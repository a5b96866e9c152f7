"""A private daemon that lasts as long as its client."""

import contextlib
import functools
import os
import shutil
import subprocess
import tempfile
import threading
import weakref
from multiprocessing.util import Finalize
from pathlib import Path
from typing import IO, Any, Callable, ParamSpec, TypeVar, cast

from . import _regions, _reimport, _threads
from ._arrays import Size, byte_count
from ._client import Client, attach
from ._errors import note_starter, with_remedy

_P = ParamSpec("_P")
_R = TypeVar("_R")

_SIZES = ("size", "max_size", "quota")
# At exit, multiprocessing finalizes negative priorities after it has joined the child processes.
_AFTER_CHILDREN = -100

# What HEADFIRST_DIR was before the first of the running daemons, and then their directories.
_directories: list[str | None] = []


def _flag(name: str, value: object) -> str:
    if name in _SIZES:
        try:
            value = byte_count(value)  # type: ignore[arg-type]
        except ValueError:  # The daemon knows other words, and explains the rest.
            pass
    return f"--{name.replace('_', '-')}={value}"


def _open_log() -> IO[bytes]:
    """Beside the region only if it must be, since the log may have to say that no room is there."""
    try:
        return tempfile.TemporaryFile()
    except OSError:
        return tempfile.TemporaryFile(dir="/dev/shm")


def _start(settings: dict[str, object]) -> "subprocess.Popen[bytes]":
    settings = {**settings, "parent_pid": os.getpid()}
    flags = [_flag(name, value) for name, value in settings.items()]
    environment = {name: value for name, value in os.environ.items()
                   if not name.startswith("HEADFIRST_")}
    with _open_log() as log:
        # In a session of its own, so that Ctrl-C in a notebook interrupts only the cell.
        daemon = subprocess.Popen([Path(__file__).with_name("headfirstd"), "--temporary", *flags],
                                  stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log,
                                  env=environment, start_new_session=True)
        try:
            if not daemon.stdout or not daemon.stdout.readline():
                status = daemon.wait()
                log.seek(0)
                cause = log.read().strip().removesuffix(b"\nRun with --help for the usage.")
                raise RuntimeError(with_remedy(cause, "options") if cause else
                                   f"the daemon ended at once, with status {status}")
        except BaseException:
            _stop(daemon)
            raise
    return daemon


def _stop(daemon: "subprocess.Popen[bytes]") -> None:
    with daemon:
        daemon.terminate()


def _make_directory() -> str:
    try:
        return tempfile.mkdtemp(prefix="headfirst-", dir="/dev/shm")
    except OSError:
        return tempfile.mkdtemp(prefix="headfirst-")


def _announce(directory: str) -> None:
    if len(_directories) <= 1:
        _directories[:] = [os.environ.get("HEADFIRST_DIR")]
    _directories.append(directory)
    os.environ["HEADFIRST_DIR"] = directory


def _withdraw(directory: str) -> None:
    if directory not in _directories[1:]:
        return
    del _directories[_directories.index(directory, 1)]
    if _directories[-1] is None:
        os.environ.pop("HEADFIRST_DIR", None)
    else:
        os.environ["HEADFIRST_DIR"] = _directories[-1]


class _ServingClient(Client):
    """Stops its daemon at the end of its `with` block or, outside one, when it is closed."""

    def __init__(self, settings: dict[str, object], inherit: bool, announce: bool = True) -> None:
        self._depth = 0
        self._another = functools.partial(_ServingClient, settings, inherit)
        self._scratch = None if "dir" in settings else _make_directory()
        self._settings = settings = {"dir": self._scratch, **settings}
        self._directory = str(settings["dir"])
        try:
            self._daemon = _start(settings)
            try:
                super().__init__(attach(self._directory, inherit=inherit))
            except BaseException:
                _stop(self._daemon)
                raise
        except BaseException:
            self._remove_scratch()
            raise
        _reimport.note(self._region, serves=True, inherit=inherit)
        if announce:
            _announce(self._directory)
        # It runs once, and never in a forked child.
        self._finalize = Finalize(None, self._stop_daemon, exitpriority=_AFTER_CHILDREN)

    def close(self) -> None:
        super().close()
        if self._depth == 0:
            _withdraw(self._directory)
            self._finalize()

    def __enter__(self) -> Client:
        self._depth += 1
        return self

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.close()

    def __call__(self, function: Callable[_P, _R]) -> Callable[_P, _R]:
        """As a decorator: stops this daemon, and gives each call of the function one of its own."""
        self.close()

        @functools.wraps(function)
        def serving(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
            with self._another():
                return function(*arguments, **keywords)

        return serving

    def _remove_scratch(self) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _stop_daemon(self) -> None:
        _stop(self._daemon)
        self._remove_scratch()
        if _regions.has_ended(self._region):
            _regions.ended.add(self._region)


class LastingClient(_ServingClient):
    """Of a daemon of automatic size that ends with the process. HEADFIRST_DIR does not name it.

    One that is killed is started again on its region. If that has gone, `on_loss` are called.
    """

    def __init__(self) -> None:
        self.on_loss: weakref.WeakKeyDictionary[Any, Callable[[Any], None]] = (
            weakref.WeakKeyDictionary())
        self._restarting, self._is_wanted = threading.Lock(), True
        note_starter("executor")
        super().__init__({"size": "auto", "log_level": "warn"}, inherit=False, announce=False)
        self._watch()

    def close(self) -> None:
        """A task may be given this client, and so may whoever unpickles one of its region."""

    def is_lost(self) -> bool:
        return _regions.has_ended(self._region)

    def _watch(self) -> None:
        _threads.when_ended(cast(IO[bytes], self._daemon.stdout).fileno(), self._restart)

    def _restart(self) -> None:
        with self._restarting:
            if not self._is_wanted:
                return
            _stop(self._daemon)
            with contextlib.suppress(OSError, RuntimeError):
                if not self.is_lost():
                    self._daemon = _start(self._settings)
                    return self._watch()
            super()._stop_daemon()
        for user, tell in list(self.on_loss.items()):
            tell(user)

    def _stop_daemon(self) -> None:
        with self._restarting:
            self._is_wanted = False
        super()._stop_daemon()


def serve(size: Size = "16MiB", *, inherit: bool = False,
          **options: int | float | str) -> _ServingClient:
    """Starts a private daemon, and gives a `Client` of it.

    The daemon runs until the client's ``with`` block ends or, without one, until the client is
    closed or this process ends, however it ends. Arrays stay valid afterwards. As a decorator,
    ``@headfirst.serve()`` gives each call of the function a daemon of its own.

    Meanwhile ``HEADFIRST_DIR`` names it, so `connect` finds it. Pass workers the client all the
    same, since a fork server has the environment of its first use.

    Args:
        size: The region's size, or "auto" to take memory as blocks need it.
        inherit: As for `connect`.
        options: Those of ``headfirstd``, such as ``quota="1M"`` or ``no_lanes=True``.

    Raises:
        RuntimeError: The daemon could not start. The message has its reason.

    Example:
        >>> with headfirst.serve("1MiB") as small:
        ...     small.stats().region_bytes
        1048576
    """
    note_starter("serve")
    return _ServingClient({"size": size, "log_level": "warn", **options}, inherit)
