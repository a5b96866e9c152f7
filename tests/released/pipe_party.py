"""One of two processes, of different releases, at the ends of a pipe.

The survivor starts first and so makes it. The victim sends each message back, and then dies.
"""

import os
import signal
import sys
from fractions import Fraction

import headfirst
import numpy as np

PATIENCE = 60
# Some are larger than the ring, and together they start at many places in it.
MESSAGES = [bytes([size % 251]) * size for size in range(0, 3000, 7)]
VALUES = [None, True, -1 << 70, 2.5, "é", b"bytes", [1, (2, {"key": 3})], Fraction(1, 3)]

client = headfirst.connect()
pipe = client.pipe("edge", 1024)
print(headfirst.__file__, flush=True)

if sys.argv[1] == "victim":
    for _ in MESSAGES:
        pipe.send_bytes(pipe.recv_bytes(timeout=PATIENCE))
    while (value := pipe.recv(PATIENCE)) is not Ellipsis:
        pipe.send(value)
    os.kill(os.getpid(), signal.SIGKILL)


def echo(value):
    pipe.send(value, PATIENCE)
    return pipe.recv(PATIENCE)


for message in MESSAGES:
    pipe.send_bytes(message, timeout=PATIENCE)
    assert pipe.recv_bytes(timeout=PATIENCE) == message
assert [echo(value) for value in VALUES] == VALUES
assert echo(np.arange(10.0)).tolist() == list(range(10))
shared = client.zeros(2)
echo(shared)[1] = 7
assert shared[1] == 7
try:
    echo(...)
    sys.exit("the victim's death went unnoticed")
except headfirst.PeerDied:
    pass
