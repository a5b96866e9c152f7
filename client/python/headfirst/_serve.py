import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Iterator

from ._client import Client, connect


@contextlib.contextmanager
def serve(size: int | str = "16MiB", **options: int | float | str) -> Iterator[Client]:
    """Runs a private daemon for the length of a `with` block, and gives a client of it.

    Meanwhile HEADFIRST_DIR names it, so `connect()` finds it. Pass workers the client: a fork
    server has the environment of its first use. `options` are headfirstd's, such as quota="1M".
    Arrays stay valid afterwards. If this process is killed, the daemon removes its files and stops.
    """
    directory = tempfile.mkdtemp(prefix="headfirst-", dir="/dev/shm")
    settings: dict[str, object] = {"dir": directory, "size": size, "log_level": "warn"}
    settings.update(options)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    environment = {name: value for name, value in os.environ.items()
                   if not name.startswith("HEADFIRST_")}
    starter, previous = os.getpid(), os.environ.get("HEADFIRST_DIR")
    with tempfile.TemporaryFile("w+") as log:
        # In a session of its own, so that Ctrl-C in a notebook interrupts only the cell.
        daemon = subprocess.Popen([Path(__file__).with_name("headfirstd"), "--temporary", *flags],
                                  stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log,
                                  env=environment, start_new_session=True)
        try:
            if not daemon.stdout or not daemon.stdout.readline():
                daemon.wait()
                log.seek(0)
                raise RuntimeError(log.read().strip())
            os.environ["HEADFIRST_DIR"] = str(settings["dir"])
            with connect() as client:
                yield client
        finally:
            if previous is None:
                os.environ.pop("HEADFIRST_DIR", None)
            else:
                os.environ["HEADFIRST_DIR"] = previous
            if os.getpid() == starter:
                with daemon:
                    daemon.terminate()
                shutil.rmtree(directory, ignore_errors=True)
