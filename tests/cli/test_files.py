"""What the daemon makes of the files that it finds, and what it leaves."""

import os
import struct

import pytest
from harness import BIN, eventually, read_line, run


def snapshot(directory):
    return {name: (directory / name).read_bytes() for name in ("ledger", "region")}


def test_a_clean_stop_keeps_what_is_held_and_says_so(start):
    daemon = start("--size", "1M")
    offset = daemon.json("alloc", 100, "--pid", 7)["offset"]
    assert daemon.stop() == 0 and "keeping the files" in daemon.log
    daemon = start()
    assert daemon.json("stats")["region_bytes"] == 1 << 20
    daemon.cli("free", offset, "--pid", 7, check=True)
    assert daemon.stop() == 0 and os.listdir(daemon.dir) == []


@pytest.mark.parametrize("damage, flags, words", [
    (lambda old: old[:600] + b"\xff" * 64 + old[664:], [], "is damaged: cell"),
    (lambda old: old[:4096] + bytes(4096) + old[8192:], [], "is damaged: cell"),
    (lambda old: old[:-1], [], "is damaged: it is cut short"),
    (lambda old: b"", [], "is damaged: it is empty"),
    (lambda old: old[:8] + struct.pack("<Q", 99) + old[16:], [], "from a newer headfirstd"),
    (lambda old: old, ["--size", "2M"], "--size is 2097152 bytes"),
], ids=["noise", "zeros", "short", "empty", "newer", "size"])
def test_a_ledger_that_will_not_do_is_refused_untouched(start, damage, flags, words):
    daemon = start("--size", "1M")
    daemon.cli("alloc", 100, check=True)
    daemon.kill()
    (daemon.dir / "ledger").write_bytes(damage((daemon.dir / "ledger").read_bytes()))
    before = snapshot(daemon.dir)
    refused = run(BIN / "headfirstd", "--dir", daemon.dir, *flags)
    assert refused.returncode == 1 and words in refused.stderr and "--fresh" in refused.stderr
    assert snapshot(daemon.dir) == before
    assert start("--fresh", *flags).json("stats")["used_blocks"] == 0


@pytest.mark.parametrize("left", [["region"], ["region", "ledger.new"], ["socket", "admin.token"]])
def test_a_start_that_died_half_way_stops_no_other(start, shm, left):
    (shm / "dir").mkdir(0o700)
    for name in left:
        (shm / "dir" / name).write_bytes(b"half")
    start().cli("alloc", 100, check=True)


def test_a_deleted_region_fails_the_health_check_and_the_log_says_why(start):
    daemon = start()
    daemon.cli("alloc", 100, check=True)
    (daemon.dir / "region").unlink()
    assert daemon.cli("health").returncode == 3
    eventually(lambda: "region was deleted" in daemon.log)
    daemon.stop()
    start().cli("health", check=True)


@pytest.mark.parametrize("names", [["socket"], ["ledger"], ["alive"], ["admin.token"],
                                   ["socket", "ledger", "alive", "admin.token"]], ids="+".join)
def test_every_other_deleted_entry_is_restored(start, spawn, names):
    daemon = start()
    kept = daemon.json("alloc", 100, "--pid", 7)
    holder = spawn(BIN / "headfirst", "alloc", 8, "--hold", env=daemon.env)
    read_line(holder)
    run("rm", "-r", *names, cwd=daemon.dir, check=True)
    eventually(lambda: daemon.log.count("has been restored") == len(names))
    daemon.cli("health", check=True)
    daemon.cli("alloc", 8, "--hold", input="", check=True)
    assert daemon.json("stats")["used_blocks"] == 2
    holder.kill()
    daemon.await_stat("used_blocks", 1)
    daemon.kill()
    start().cli("free", kept["offset"], "--force", check=True)


def test_a_daemon_whose_directory_has_gone_is_unhealthy_and_leaves_the_next_alone(start):
    old = start("--listen", "127.0.0.1:0", "--temporary")
    run("rm", "-r", old.dir, check=True)
    eventually(lambda: "was deleted" in old.log)
    new = start()
    health = old.call("grpc.health.v1.Health/Check", target=old.address())
    assert health["status"] == "NOT_SERVING"
    old.stop()
    new.cli("alloc", 8, "--hold", input="", check=True)


def test_a_full_tmpfs_refuses_the_call_and_still_frees(start, small_tmpfs):
    small = small_tmpfs("1200k")
    daemon = start("--size", "1M", directory=small)
    batch = daemon.call("Batch", {"pid": 1, "sizes": [8] * 10_000})
    assert "the ledger cannot grow" in batch["firstRefusal"] and batch["offsets"][-1] == "0"
    assert "the ledger cannot grow" in daemon.cli("alloc", 8, "--pid", 1).stderr
    daemon.kill()
    daemon = start(directory=small)
    daemon.cli("free", batch["offsets"][0], "--pid", 1, check=True)
    daemon.cli("alloc", 8, "--pid", 1, check=True)


def test_verify_names_the_block_and_its_owner(daemon):
    block = daemon.json("alloc", 64, "--pid", 7, "--label", "solver")
    assert daemon.cli("verify").stdout == "OK: 0 damaged headers\n"
    with (daemon.dir / "region").open("r+b") as region:
        region.seek(block["offset"])
        region.write(b"x" * 96)
    found = daemon.cli("verify")
    assert found.returncode == 3
    assert f"overrun of the block at offset {block['offset']}, of pid 7 solver" in found.stdout


def test_grpcurl_reads_a_region_full_of_the_smallest_blocks(daemon):
    while not daemon.call("Batch", {"pid": 1, "sizes": [8] * 65_536})["firstRefusal"]:
        pass
    assert daemon.json("stats")["used_blocks"] > 699_000
    page = daemon.call("GetLayout")
    assert len(page["rows"]) == 10_000
    page = daemon.call("GetLayout", {"page_size": 100_000, "page_token": page["nextPageToken"]})
    assert page["rows"][0]["leftOffset"] != "0" and page["nextPageToken"]
