"""The .proto only gains. Each .binpb is a released one's descriptor: never regenerate one."""

from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from harness import ROOT, run

PROTO = "headfirst/v1/allocator.proto"
RELEASED = list(Path(__file__).parent.glob("*.binpb"))


def promises(descriptor):
    """What built clients and generated code rely on, as a set of tuples that start with a name."""
    file = FileDescriptorSet.FromString(descriptor.read_bytes()).file[-1]
    found = {(file.name, file.package, file.syntax)}
    for service in file.service:
        found |= {(f"{service.name}.{rpc.name}", rpc.input_type, rpc.output_type,
                   rpc.client_streaming, rpc.server_streaming) for rpc in service.method}
    for enum in file.enum_type:
        found |= {(f"{enum.name}.{value.name}", value.number) for value in enum.value}
    for message in file.message_type:
        found.add((message.name,))
        found |= {(f"{message.name}.{field.name}", field.number, field.label, field.type,
                   field.type_name, field.json_name, field.HasField("oneof_index"))
                  for field in message.field}
    return found


def broken_by(root, scratch):
    """The released names that the .proto below `root` has lost or changed."""
    run("protoc", f"--proto_path={root}", f"--descriptor_set_out={scratch}/new", PROTO, check=True)
    released = set().union(*map(promises, RELEASED))
    return sorted(promise[0] for promise in released - promises(scratch / "new"))


def test_the_proto_only_gains(tmp_path):
    assert broken_by(ROOT / "proto", tmp_path) == []


@pytest.mark.parametrize("old, new, broken", [
    ("uint64 size = 2;", "", "AllocateRequest.size"),
    ("uint64 size = 2;", "uint64 size = 999;", "AllocateRequest.size"),
    ("uint64 size = 2;", "uint32 size = 2;", "AllocateRequest.size"),
    ("uint64 jobs = 9;", "", "NameInfo.jobs"),
    ("bool pair = 8;", "", "JoinRequest.pair"),
    ("SEGFAULT = 3;", "FORBIDDEN = 3;", "FreeResult.SEGFAULT"),
    ("returns (stream Stats)", "returns (Stats)", "Allocator.WatchStats"),
])
def test_a_breaking_change_is_noticed(tmp_path, old, new, broken):
    (tmp_path / PROTO).parent.mkdir(parents=True)
    (tmp_path / PROTO).write_text((ROOT / "proto" / PROTO).read_text().replace(old, new))
    assert broken in broken_by(tmp_path, tmp_path)
