"""Every kind of queue item that a release could put. A queue outlives an upgrade of its readers.

`items.py put`, with a released package, fills a queue for each group of items below. `items.py
get`, with today's, reads them and says how many each group had. Both need a daemon in
$HEADFIRST_DIR. Never edit a group to suit a change: its items are in tests/fixtures.

A pickle names the functions and classes that rebuild its item, and those of 0659cd3 include private
ones, such as headfirst._item_pickler._array. Each must stay importable, with the same arguments.
"""

import json
import os
import pickle
import queue
import sys
import threading
from fractions import Fraction

import headfirst
import numpy as np

RECORD = np.dtype([("id", "<i4"), ("place", "<f8", (2,)), ("inner", [("tag", "S3")])], align=True)
DTYPES = "? i1 <u2 <i4 >i4 <i8 <f2 <f4 <f8 <c8 <c16 S3 <U2 <M8[s] <m8[ms]".split()


def block_of(client, content):
    block = client.allocate(len(content))
    memoryview(block)[:] = content
    return block


def arrays(make):
    """Arrays of each dtype, layout and class, where `make` shares one or copies it."""
    grid = np.arange(12.0).reshape(3, 4)
    records = np.array([(1, [2, 3], (b"abc",)), (4, [5, 6], (b"d",))], RECORD)
    return {"dtypes": [make(np.arange(3).astype(dtype)) for dtype in DTYPES],
            "record": make(records),
            "orders": [make(grid), make(np.asfortranarray(grid))],
            "view": make(grid)[::-1, 1::2],
            "no elements": make(grid)[:0],
            "no dimensions": make(np.array(7.5)),
            "matrix": make(grid).view(np.matrix),
            "recarray": make(records).view(np.recarray)}


def shared_items(client):
    fixed = client.array([1, 2])
    fixed.flags.writeable = False
    whole = client.array([1, 2, 3])
    return {**{f"shared {name}": item for name, item in arrays(client.array).items()},
            "read-only": fixed,
            "views of one block": [whole, whole[1:]],
            "block": block_of(client, b"block"),
            "in the last block": [b"long" * 3000, np.arange(9.0), whole]}


def plain_items(client):
    """Since f663c2c."""
    return {"json": [None, True, False, -7, 2.5, 1e300, "", 'a"\\\n\0é\U0001f600\ud800', []],
            "numbers": [-1 << 63, 1 << 63, -1 << 80, -0.0, np.inf, -np.inf, np.nan, 1 - 2j],
            "containers": {"key": (), (1, "a"): {2: [(3,)]}, None: {}},
            "bytes": [b"", b"a\0b", bytearray(b"cd")],
            "scalars": [np.arange(3).astype(dtype)[1] for dtype in DTYPES],
            "one array": np.arange(10.0),
            "one long array": np.arange(2000.0),
            **arrays(np.array), **shared_items(client),
            "message": headfirst.Message(b"raw", [block_of(client, b"attached")])}


def pickled_items(client):
    """Since 0659cd3. The fraction has the whole item pickled."""
    items = {**shared_items(client),
             "masked": np.ma.MaskedArray(client.array([1, 2]), client.array([False, True])),
             "copied": np.arange(3.0),
             "message": headfirst.Message(b"raw", [block_of(client, b"attached")]),
             "receipt": headfirst.Receipt(16, 2, 3, b"description"),
             "warning": headfirst.CopyWarning("copied")}
    return {name: (Fraction(1, 3), item) for name, item in items.items()}


def same(got, expected):
    if type(got) is not type(expected):
        return False
    if isinstance(got, np.ma.MaskedArray):
        return same(got.data, expected.data) and same(got.mask, expected.mask)
    if isinstance(got, np.ndarray):
        return facts(got) == facts(expected)
    if isinstance(got, dict):
        return same(list(got.items()), list(expected.items()))
    if isinstance(got, (list, tuple)):
        return len(got) == len(expected) and all(map(same, got, expected))
    if isinstance(got, headfirst.Block):
        return bytes(got) == bytes(expected)
    return repr(got) == repr(expected)


def facts(array):
    """Without the strides of a copy, which has no gaps, or the padding of a record."""
    shared = array.size and headfirst.is_shared(array)
    return (array.dtype, array.shape, repr(array.tolist()), array.flags.writeable, array.flags.fnc,
            shared and array.strides)


def error_of(call):
    try:
        call()
    except Exception as error:
        return error
    raise AssertionError("the call did not fail")


def handles(client):
    """Since 0659cd3: what stands for something in the region, and the errors of such things."""
    kept = client.open_or_create("kept", 3, "i4")
    kept[:] = 1, 2, 3
    ours, theirs = client.pipe_pair(256)
    ours.send(("plain", [1, 2.5, None, b"bytes"]))
    ours.send(Fraction(1, 3))
    full = client.queue("full", 1)
    full.put(0)
    dead = client.pipe_pair(256)
    barrier = client.barrier("lost", 2)
    if (child := os.fork()) == 0:
        dead[1].send(0)
        barrier.wait(60)
        os._exit(0)
    dead[0].recv(60)
    barrier.wait(60)
    os.waitpid(child, 0)
    owner = client.identify()
    return {"client": client, "barrier": client.barrier("step", 3), "lock": client.lock("turn"),
            "queue": full,
            "queue with options": client.queue("jobs", max_deliveries=2, pickle=True),
            "array's ref": headfirst.ref(kept[1:]),
            "block's ref": headfirst.ref(client.open_block("kept")),
            "pipe": theirs, "owner": owner,
            "PeerDied": headfirst.PeerDied("gone", owner),
            "WorkerDied": headfirst.WorkerDied("gone", owner),
            "barrier's error": error_of(lambda: barrier.wait(60)),
            "receiver's error": error_of(lambda: dead[0].recv(60)),
            "sender's error": error_of(lambda: dead[0].send(0, 60)),
            "empty": error_of(client.queue("empty").get_nowait),
            "full": error_of(lambda: full.put_nowait(0)),
            "no room": error_of(lambda: client.queue("empty").put(bytes(too_much(client)), 0))}


def too_much(client):
    return client.stats().largest_allocatable_bytes + 1


def check_handles(client, got):
    assert got["client"].dir == client.dir
    assert (got["barrier"].name, got["barrier"].parties) == ("step", 3)
    assert isinstance(got["lock"], headfirst.Lock) and got["lock"].name == "turn"
    assert got["queue"].full() and got["queue"].get(0) == 0
    jobs = got["queue with options"]
    jobs.put(Fraction(1, 3))
    for _ in range(2):
        jobs.job(60).requeue()
    assert jobs.failed.get(60) == Fraction(1, 3)
    assert got["array's ref"].tolist() == [2, 3] and headfirst.is_shared(got["array's ref"])
    assert bytes(got["block's ref"]) == client.open("kept").tobytes()
    assert got["pipe"].recv(60) == ("plain", [1, 2.5, None, b"bytes"])
    assert got["pipe"].recv(60) == Fraction(1, 3)
    assert isinstance(got["owner"], headfirst.Owner) and got["owner"].label == "items"
    assert got["PeerDied"].owner.id == got["WorkerDied"].owner.id == got["owner"].id
    for name, *kinds in [("PeerDied", headfirst.PeerDied), ("WorkerDied", headfirst.WorkerDied),
                         ("barrier's error", headfirst.PeerDied, threading.BrokenBarrierError),
                         ("receiver's error", headfirst.PeerDied, EOFError),
                         ("sender's error", headfirst.PeerDied, BrokenPipeError),
                         ("empty", TimeoutError, queue.Empty), ("full", TimeoutError, queue.Full),
                         ("no room", MemoryError, queue.Full)]:
        assert all(isinstance(got[name], kind) for kind in kinds), (name, got[name])


def place_of(client):
    """The directory and the inode of the region, as they are spelled inside a pickle."""
    place = os.fsencode(client.dir), (client.dir / "region").stat().st_ino
    return pickle.dumps(place, 3)[2:-4].replace(place[0] + b"q\0", place[0] + pickle.MEMOIZE)


def moved(message, old, new):
    """An unpacked fixture has another place than the one in its pickles, which an upgrade keeps."""
    header, _, data = message.metadata.partition(b"\0")
    if old not in data:
        return message
    assert data[2:3] == pickle.FRAME  # A frame is optional, and has a length that would be wrong.
    data = data[:2] + data[11:].replace(old, new)
    parts = json.loads(header)
    parts["pickle"][0]["bytes"] = len(data)
    return headfirst.Message(json.dumps(parts).encode() + b"\0" + data, message.blocks)


def put(client):
    groups = {"plain": (plain_items, {})}
    if hasattr(client, "pipe"):
        groups |= {"pickled": (pickled_items, {"pickle": True}),
                   "handles": (handles, {"pickle": True})}
    names = {}
    for group, (make, options) in groups.items():
        items, target = make(client), client.queue(group, **options)
        for item in items.values():
            target.put(item)
        names[group] = list(items)
    client.queue("contents").put((names, place_of(client)))


def get(client):
    names, old_place = client.queue("contents").get(0)
    for group, make in [("plain", plain_items), ("pickled", pickled_items)]:
        source, expected = client.queue(group, pickle=group == "pickled"), make(client)
        for name in names.get(group, []):
            got = source.get(0)
            assert same(got, expected[name]), (group, name, got)
    if "handles" in names:
        raw, source = client.queue("handles"), client.queue("handles", pickle=True)
        for _ in names["handles"]:
            raw.put(moved(raw.get(0), old_place, place_of(client)))
        check_handles(client, {name: source.get(0) for name in names["handles"]})
    print(json.dumps({group: len(items) for group, items in names.items()}))


if __name__ == "__main__":
    with headfirst.connect(label="items") as connected:
        {"put": put, "get": get}[sys.argv[1]](connected)
