"""The API as the real grpcurl sees it, by reflection alone."""

import json
import shlex

import pytest
from harness import run, tool

TABLE_1 = "0:8388584* 8388600:8388600*"
TABLES = {
    "head-first": ("0:8 24:16776976* 16777016:16 16777048:128* 16777192:8",
                   "0:8 24:16776928* 16776968:32 16777016:16 16777048:128* 16777192:8"),
    "classic": ("0:8 24:8 48:128* 192:16 224:8388360* 8388600:8388600*",
                "0:8 24:8 48:32 96:80* 192:16 224:8388360* 8388600:8388600*"),
}


def picture(daemon):
    rows = daemon.call("GetLayout")["rows"]
    assert [row["leftOffset"] for row in rows] == ["0"] + [row["offset"] for row in rows[:-1]]
    return " ".join(f"{row['position']}:{row['size']}{'*' * row['free']}" for row in rows)


@pytest.mark.parametrize("policy", TABLES)
def test_the_papers_tables(start, policy):
    daemon = start("--policy", policy)
    before, with_32 = TABLES[policy]

    def allocate(size):
        block = daemon.call("Allocate", {"pid": 1, "size": size})["block"]
        return {"pid": 1, "offset": block["offset"]}

    assert picture(daemon) == TABLE_1
    blocks = [allocate(size) for size in (8, 8, 128, 16)]
    daemon.call("Free", blocks[2])
    assert picture(daemon) == before
    block = allocate(32)
    assert picture(daemon) == with_32
    daemon.call("Free", block)
    assert picture(daemon) == before


@pytest.mark.parametrize("tcp", [False, True], ids=["socket", "tcp"])
def test_the_three_outcomes_of_free(start, tcp):
    daemon = start("--listen", "127.0.0.1:0")
    where = {"target": daemon.address()} if tcp else {}
    block = daemon.call("Allocate", {"pid": 1234, "size": 100}, **where)["block"]
    assert daemon.call("GetLayout", **where)["rows"][0]["owner"]["pid"] == 1234
    results = [daemon.call("Free", {"pid": pid, "offset": block["offset"]}, **where)["result"]
               for pid in (99, 1234, 1234)]
    assert results == ["SEGFAULT", "FREED", "UNALLOCATED"]
    stats = daemon.call("GetStats", **where)
    assert (stats["segfaults"], stats["frees"], stats["unallocatedFrees"]) == ("1", "1", "1")
    assert daemon.call("grpc.health.v1.Health/Check", **where) == {"status": "SERVING"}


def test_a_stale_id_spares_the_next_tenant(start):
    daemon = start("--policy", "classic")
    first = daemon.call("Allocate", {"pid": 1, "size": 8})["block"]
    stale = {"pid": 1, "offset": first["offset"], "id": first["id"]}
    assert daemon.call("Free", stale)["result"] == "FREED"
    assert daemon.call("Allocate", {"pid": 1, "size": 8})["block"]["offset"] == first["offset"]
    assert daemon.call("Free", stale)["result"] == "UNALLOCATED"


def test_a_job_is_put_got_and_acknowledged(daemon):
    block = daemon.call("Allocate", {"pid": 1, "size": 100})["block"]
    attachment = {"offset": block["offset"], "id": block["id"], "length": "100"}
    put = daemon.call("Put", {"pid": 1, "queue": "q", "metadata": "aGk=", "blocks": [attachment]})
    daemon.cli("release", 1, check=True)
    for deliveries, requeue in [(1, True), (2, False)]:
        job = daemon.call("Get", {"pid": 2, "queue": "q", "job": True})
        assert job == {"id": put["id"], "metadata": "aGk=", "deliveries": deliveries,
                       "blocks": [{**attachment, "size": block["size"], "readonly": False}]}
        assert "NotFound" in daemon.grpcurl("Get", {"pid": 3, "queue": "q"}).stderr
        daemon.call("Ack", {"pid": 2, "id": job["id"], "requeue": requeue})
        daemon.call("Close", {"pid": 2, "offset": block["offset"]})
    assert "NotFound" in daemon.grpcurl("Ack", {"pid": 2, "id": put["id"]}).stderr
    stats = daemon.json("stats")
    assert (stats["queued_messages"], stats["used_blocks"]) == (0, 0)


def test_force_needs_the_admin_token(daemon):
    request = {"offset": daemon.cli("alloc", 8).stdout.strip(), "force": True}
    for flags in ([], ["-H", "authorization: Bearer " + "0" * 32]):
        assert "PermissionDenied" in daemon.grpcurl("Free", request, *flags).stderr
    admin = ["-H", "authorization: Bearer " + daemon.admin_token]
    assert daemon.call("Free", request, *admin)["result"] == "FREED"


@pytest.mark.parametrize("method, request_, words", [
    ("Allocate", {"pid": 1, "size": 0}, ["InvalidArgument", "size is 0"]),
    ("Allocate", {"size": 8}, ["InvalidArgument", "pid"]),
    ("Allocate", {"pid": 1, "size": str(2**64 - 1)}, ["ResourceExhausted", "never fit"]),
    ("Allocate", {"pid": 1, "size": 8, "alignment": 24}, ["InvalidArgument", "power of two"]),
    ("Allocate", {"pid": 1, "size": 8, "alignment": 2**30}, ["InvalidArgument", "alignment"]),
    ("GetLayout", {"page_size": 10**6}, ["InvalidArgument", "limit of 100000"]),
    ("GetLayout", {"page_token": "x"}, ["InvalidArgument", "page_token"]),
])
def test_a_bad_request_is_named_and_changes_nothing(daemon, method, request_, words):
    error = daemon.grpcurl(method, request_).stderr
    assert all(word in error for word in words), error
    assert picture(daemon) == TABLE_1
    assert daemon.json("stats")["owners"] == 0


def test_the_ready_line_has_a_command_that_works(start, shm):
    command = shlex.split(start(directory=shm / "it's here").ready.split("Try: ")[1])
    stats = json.loads(run(tool(command[0]), *command[1:], check=True).stdout)
    assert stats["regionBytes"] == str(16 << 20)
