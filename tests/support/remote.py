#!/usr/bin/python3
"""In the place of ssh, between containers that share the folder $REMOTE_SOCKETS.

`remote.py` serves this host. `remote.py [-OPTION...] HOST COMMAND...` has a shell there run the
command, with this process's streams and none of its variables.
"""

import os
import socket
import subprocess
import sys
import threading


def path_of(host):
    return f"{os.environ['REMOTE_SOCKETS']}/{host}.socket"


def answer(connection):
    with connection:
        command, streams, _, _ = socket.recv_fds(connection, 1 << 16, 3)
        shell = subprocess.Popen(command, shell=True, stdin=streams[0], stdout=streams[1],
                                 stderr=streams[2])
        for stream in streams:
            os.close(stream)
        connection.send(bytes([shell.wait() % 256]))


with socket.socket(socket.AF_UNIX) as own:
    if len(sys.argv) == 1:
        own.bind(path_of(socket.gethostname()))
        own.listen()
        while True:
            threading.Thread(target=answer, args=(own.accept()[0],)).start()
    words = sys.argv[1:]
    while words[0].startswith("-"):
        del words[0]
    own.connect(path_of(words[0]))
    socket.send_fds(own, [" ".join(words[1:]).encode()], [0, 1, 2])
    sys.exit((own.recv(1) or b"\xff")[0])
