"""How a pickle names a daemon's region, and how its reader gets there."""

import os
from typing import Any, Callable

# A daemon's directory, the inode of its region's file, and the region's random identity.
Region = tuple[bytes, int, int]

# Regions that are known to have ended, whose daemons are not worth waiting for.
ended: set[Region] = set()

# Gives an open Client of a region. _client.py sets it, since a Client stands on the picklers.
client_of: Callable[[Region], Any]


def has_ended(region: Region) -> bool:
    """Whether the region's file has gone or been replaced, so that no daemon will serve it."""
    try:
        return os.stat(region[0] + b"/region").st_ino != region[1]
    except (FileNotFoundError, NotADirectoryError):
        return True
