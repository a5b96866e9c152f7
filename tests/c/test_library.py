"""libheadfirst.so as a file, and as Python's peer."""

import ctypes
import re

import headfirst
import numpy as np
import pytest
from harness import BIN, BUILD, ROOT, run

LIBRARY = BUILD / "lib/libheadfirst.so"
DTYPES = "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()  # From HF_BOOL on.


class Array(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p),
                *((name, ctypes.c_int) for name in ("dtype", "ndim", "orders", "readonly")),
                ("shape", ctypes.c_int64 * 32), ("strides", ctypes.c_int64 * 32)]


def test_it_exports_what_the_header_declares_and_nothing_else():
    header = (ROOT / "client/c/include/headfirst.h").read_text()
    exported = run("nm", "-D", "--defined-only", "--format=just-symbols", LIBRARY, check=True)
    assert set(exported.stdout.split()) == set(re.findall(r"^\w.* (hf_\w+)\(", header, re.M))
    assert "[libheadfirst.so.1]" in run("readelf", "-d", LIBRARY, check=True).stdout


def test_the_example(daemon):
    assert run(BIN / "hello_c", env=daemon.env).stdout == "the 3 by 4 grid adds up to 78\n"
    daemon.stop()
    assert "start headfirstd" in run(BIN / "hello_c", env=daemon.env).stderr


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_array_goes_through_a_queue_to_c_and_back(daemon, dtype):
    library, no_wait = ctypes.CDLL(LIBRARY), ctypes.c_double(0)

    def make(function, *arguments):
        handle = ctypes.c_void_p()
        assert function(*arguments, ctypes.byref(handle)) == 0
        return handle

    with headfirst.connect(daemon.dir) as python:
        sent = python.array(np.arange(24).reshape(4, 6).astype(dtype))[::-1, 1::2]
        python.queue("arrays").put(sent)

        client = make(library.hf_connect, bytes(daemon.dir))
        queue = make(library.hf_queue_open, client, b"arrays", 0)
        message = make(library.hf_queue_get, queue, no_wait)
        block, seen = make(library.hf_message_take_block, message, ctypes.c_size_t(0)), Array()
        assert library.hf_block_array(block, ctypes.byref(seen)) == 0
        assert (DTYPES[seen.dtype - 1], seen.orders) == (dtype, 0)
        assert (seen.shape[:seen.ndim], seen.strides[:2]) == ([4, 3], list(sent.strides))
        assert ctypes.string_at(seen.data, sent.itemsize) == sent[0, 0].tobytes()
        assert library.hf_queue_put_array(queue, block, no_wait) == 0
        for end, handle in [("hf_free", block), ("hf_message_free", message),
                            ("hf_queue_close", queue), ("hf_disconnect", client)]:
            getattr(library, end)(handle)

        back = python.queue("arrays").get(timeout=0)
        assert back.__array_interface__ == sent.__array_interface__
