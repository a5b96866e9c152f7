"""Uses every public Python name, argument and default of release 0.1.0.

Never edit it to suit a change: if it fails, so do users' programs. It needs a fresh daemon with
default flags in $HEADFIRST_DIR.
"""

import contextlib
import inspect
import multiprocessing
import os
import pickle
from pathlib import Path

import headfirst
import numpy as np
from headfirst import (Arena, Block, Client, Damage, LayoutRow, Owner, OwnerUsage, Receipt, Stats,
                       Verdict, connect, is_shared, serve)

DIR = os.environ["HEADFIRST_DIR"]


@contextlib.contextmanager
def raises(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"{kind.__name__} was not raised")


def has(record, kind, **fields):
    assert isinstance(record, kind), record
    for name, value in fields.items():
        assert getattr(record, name) == value and f"{name}=" in repr(record), (name, record)


def package():
    assert {"Arena", "Block", "Client", "Damage", "LayoutRow", "Owner", "OwnerUsage", "Receipt",
            "Stats", "Verdict", "connect", "is_shared", "serve"} <= set(headfirst.__all__)
    assert headfirst.__version__.split(".")[0].isdigit()
    assert Path(headfirst.__file__).with_name("py.typed").exists()


def inspection(client):
    me = client.identify()
    has(me, Owner, pid=os.getpid(), label="api.py", attached=True)
    block = client.allocate(100)
    client.publish("seen", block)
    stats = client.stats()
    has(stats, Stats, region_bytes=16 << 20, used_bytes=104, free_bytes=(16 << 20) - 136,
        overhead_bytes=32, used_blocks=1, free_blocks=1, policy="head-first",
        head_reserve_percent=75, owners=1, published_names=1, open_references=0, waiting_calls=0,
        quota_bytes=0, peak_used_bytes=104, allocations=1, refusals=0, frees=0,
        unallocated_frees=0, segfaults=0, reclaimed_owners=0, reclaimed_blocks=0, damaged_headers=0)
    assert stats.largest_allocatable_bytes == stats.free_bytes
    assert stats.external_fragmentation_bytes == 0 and stats.ledger_bytes > 0
    row, hole = client.layout()
    has(row, LayoutRow, position=block.offset - 16, offset=block.offset, left_offset=0, free=False,
        size=104, id=block.id, name="seen", readers=0)
    assert row.owner.id == me.id and hole.owner is None
    usage, = client.owners()
    has(usage, OwnerUsage, blocks=1, bytes=104, references=0)
    assert usage.owner.id == me.id
    has(client.verify(), Verdict, ok=True, damaged=[], damaged_count=0)

    with open(client.dir / "region", "r+b") as region:
        os.pwrite(region.fileno(), b"overrun!", block.offset + block.size)
    damage, = client.verify().damaged
    has(damage, Damage, position=block.offset + 104, offset=block.offset)
    assert damage.owner.id == me.id
    client.unpublish("seen")


def connecting():
    assert inspect.signature(connect).parameters["timeout"].default == 30
    with connect(dir=Path(DIR), label="named", timeout=60, wait=1) as client:
        assert isinstance(client, Client) and client.dir == Path(DIR)
        assert client.identify().label == "named"
    with raises(ValueError):
        client.stats()
    connect(DIR).close()
    connect(None, label=None).close()
    with raises(ConnectionError):
        connect(DIR + "-none")


def blocks(client):
    with client.allocate(20) as block:
        assert isinstance(block, Block) and len(block) == 20 and block.size >= 20
        assert block.owned and block.id > 0 and block.offset % 8 == 0 and block.metadata == b""
        memoryview(block)[:2] = b"hi"
        block.resize(100)
        block.resize(size=4000)
        assert len(block) == 4000 and bytes(block)[:2] == b"hi"
    with raises(ValueError):
        len(block)
    block = client.allocate(size=8, alignment=4096, wait=1)
    assert block.offset % 4096 == 0
    block.free()
    client.allocate(8, wait=True).free()
    with raises(MemoryError):
        client.allocate(1 << 30)

    many = client.allocate_many([8, 16])
    assert [len(block) for block in many] == [8, 16]
    client.free_many(many)
    many = client.allocate_many(sizes=iter([8, 16]), alignment=512)
    assert [block.offset % 512 for block in many] == [0, 0]
    client.free_many(blocks=iter(many))
    with raises(ValueError):
        len(many[0])


def arrays(maker):
    for make in (maker.empty, maker.zeros):
        plain = make((2, 3))
        assert isinstance(plain, np.ndarray) and is_shared(plain) and plain.ctypes.data % 64 == 0
        assert plain.dtype == np.float64 and plain.flags.c_contiguous and plain.flags.writeable
        assert make(5).shape == (5,)
        for array in (make([2, 3], "i4", "F"), make(shape=(2, 3), dtype="i4", order="F")):
            assert array.shape == (2, 3) and array.dtype == np.int32 and array.flags.fnc
    assert not maker.zeros(100).any()
    rows = [[1, 2], [3, 4]]
    assert maker.array(rows).dtype == np.array(rows).dtype and maker.array(rows).flags.c_contiguous
    assert maker.array(np.asfortranarray(rows)).flags.fnc
    for array in (maker.array(rows, "f4", "F"), maker.array(data=rows, dtype="f4", order="F")):
        assert array.tolist() == rows and array.dtype == np.float32 and array.flags.fnc
    assert is_shared(array=maker.array(rows, None, None)[1:]) and not is_shared(np.zeros(1))


def arenas(client):
    with client.arena() as arena:
        assert isinstance(arena, Arena)
        array = arena.zeros(10)
        assert arena.held_bytes >= arena.used_bytes >= 80
        del array
        arena.trim()
        assert arena.held_bytes == arena.used_bytes == 0
        arrays(arena)
    arena = client.arena()
    arena.close()
    with raises(ValueError):
        arena.zeros(1)


def names(client, other):
    grid = client.zeros((2, 3), "i2")
    client.publish("grid", grid)
    other.open("grid")[1, 2] = 7
    assert grid[1, 2] == 7 and not other.open_block("grid").owned
    with raises(FileExistsError):
        client.publish("grid", client.zeros(1))
    client.unpublish(name="grid")
    for open_it in (other.open, other.open_block):
        with raises(KeyError):
            open_it("grid")
        with raises(TimeoutError):
            open_it("grid", wait=0.005)

    client.publish(name="block", data=client.allocate(3), keep=True, metadata=b"about")
    assert other.open("block").dtype == np.uint8 and other.open_block("block").metadata == b"about"
    assert other.open_block(name="block", wait=1, take=True).owned
    client.publish("copied", np.arange(3), keep=True)
    assert other.open(name="copied", wait=True, take=True).tolist() == [0, 1, 2]
    with raises(KeyError):
        other.open("copied")


def transfers(client, other):
    receipt = client.transfer(client.allocate(5), owner_id=other.identify().id)
    offset, block_id, length, description = receipt
    assert receipt == Receipt(offset, block_id, length, description)
    assert receipt == Receipt(offset=offset, id=block_id, length=5, description=None)
    block = other.adopt(pickle.loads(pickle.dumps(receipt)))
    assert block.owned and (block.offset, block.id) == (receipt.offset, receipt.id)
    assert len(block) == receipt.length
    receipt = client.transfer(data=client.array([1, 2]), pid=0, owner_id=other.identify().id)
    assert receipt.description and other.adopt(receipt=receipt).tolist() == [1, 2]


def fill(pipe):
    client, array, block = pipe.recv()
    array[:] = memoryview(block)[0] = 7
    pipe.send(client.identify().pid)
    pipe.send(client.adopt(pipe.recv()).tolist())


def workers(client):
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    worker = context.Process(target=fill, args=(there,), daemon=True)
    worker.start()
    there.close()
    array, block = client.zeros(2), client.allocate(1)
    here.send((client, array, block))
    assert here.recv() == worker.pid and array.tolist() == [7, 7] and bytes(block) == b"\7"
    here.send(client.transfer(client.array([5]), pid=worker.pid))
    assert here.recv() == [5]
    worker.join()
    client.cancel_loans()


def serving():
    with serve() as client:
        assert isinstance(client, Client) and client.stats().region_bytes == 16 << 20
        assert os.environ["HEADFIRST_DIR"] == str(client.dir) != DIR
    assert os.environ["HEADFIRST_DIR"] == DIR
    with serve(1 << 20) as client:
        assert client.stats().region_bytes == 1 << 20
    with serve(size="2MiB", quota="1M", head_reserve=10) as client:
        has(client.stats(), Stats, region_bytes=2 << 20, quota_bytes=1 << 20,
            head_reserve_percent=10)


def main():
    package()
    with connect() as client:
        for use in (inspection, blocks, arrays, arenas, workers):
            use(client)
        with connect() as other:
            names(client, other)
            transfers(client, other)
    connecting()
    serving()
    print("every released name works")


if __name__ == "__main__":
    main()
