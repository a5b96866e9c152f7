"""What a queue's item may be, and how it is written into a message."""

import base64
import collections
import json
import math
import pickle
import random
import struct

import headfirst
import numpy as np
import pytest
from harness import eventually

POINT = np.dtype([("id", "u1"), ("at", ">f8", 2)], align=True)
VALUES = [
    None, True, 1, -2**63, 2**63, -10**5000, 0.1, -0.0, 1.0, float("-inf"), -float("nan"), 1 - 2j,
    "", "é\0\n\ud83d\ude00", "x" * 20_000, b"", b"\0\xff", bytes(20_000), bytearray(b"ab"), (), {},
    [1, (2, [b"3"])], {1: "a", "1": b"b", (1, None): {"tuple": []}}, list(range(5000)),
    np.float32(0.1), np.float64(2), np.bool_(True), np.datetime64("2020-01-02"), np.str_("a"),
    np.array(5), np.empty((0, 3)), np.arange(64.0), np.arange(50_000), np.arange(9)[::-2],
    np.asfortranarray(np.arange(6).reshape(2, 3)), np.ones(3, POINT), np.array(["a", "bc"]),
    np.ones(2, [("a", "i4")]).view(np.recarray), [np.full(200, n) for n in range(100)]]


def assert_same(got, sent):
    assert type(got) is type(sent)
    if isinstance(sent, dict):
        assert_same(list(got.items()), list(sent.items()))
    elif isinstance(sent, (list, tuple)):
        for pair in zip(got, sent, strict=True):
            assert_same(*pair)
    elif isinstance(sent, np.ndarray):
        assert (repr(got.dtype), got.shape, got.flags.fnc) == (repr(sent.dtype), sent.shape,
                                                               sent.flags.fnc)
        assert got.tobytes() == sent.tobytes() and got.flags.writeable
        assert not headfirst.is_shared(got)
    elif isinstance(sent, float):
        assert struct.pack("d", got) == struct.pack("d", sent)
    else:
        assert got == sent


def test_plain_data_is_kept_exactly(client):
    queue = client.queue("items")
    for value in [*VALUES, *VALUES, VALUES]:  # The second time, descriptions are cached.
        queue.put(value)
        assert_same(queue.get(), value)
    queue.close()
    eventually(lambda: client.stats().used_blocks == 0)


def test_renaming_the_fields_of_one_item_leaves_the_next_alone(client):
    queue = client.queue("items")
    for _ in range(3):
        queue.put(np.ones(3, POINT))
        item = queue.get()
        assert item.dtype.names == ("id", "at")
        item.dtype.names = ("a", "b")


def test_a_shared_array_goes_by_reference(client):
    queue, grid = client.queue("items"), client.zeros((100, 2))
    queue.put({"rows": list(grid), "column": grid[::-1, 1], "padding": bytes(9000)})
    item = queue.get()
    item["rows"][3][0], item["column"][0] = 1, 2
    assert (grid[3, 0], grid[99, 1], grid.sum()) == (1, 2, 3)
    with pytest.warns(headfirst.CopyWarning, match="arena"):
        queue.put(client.arena().array([7]))
    assert queue.get().tolist() == [7]


def test_what_is_not_plain_data_is_refused(client):
    queue, loop = client.queue("items"), []
    loop.append(loop)
    for value in [{1}, object(), collections.OrderedDict(), np.array([None]), np.ma.array([1]),
                  np.zeros(1, np.dtype("f8", metadata={"unit": "m"}))]:
        with pytest.raises(TypeError, match="plain data|pointers|lost"):
            queue.put([value])
    with pytest.raises(ValueError, match="contains itself"):
        queue.put(loop)
    with pytest.raises(ValueError, match="at most 64"):
        queue.put([client.zeros(1) for _ in range(65)])
    assert client.stats().queued_messages == 0


def test_a_message_that_is_no_item_comes_raw(client):
    queue, block = client.queue("items"), client.allocate(8)
    memoryview(block)[:] = b"12345678"
    nodes = [{"bytes": 5}, {"bytes": -1}, {"block": 7}, {"block": -1}, {"eval": "1"}, {},
             {"dict": [[[], 1]]}, {"float": "00"}, {"array": [], "block": 0},
             {"array": {"dtype": "O", "shape": [1]}, "block": 0},
             {"array": {"dtype": "<f8", "shape": [2]}, "block": 0},
             {"array": {"dtype": "<f8", "shape": [2**60]}}]
    for metadata in [b"", b"\xff", b"5", b"[" * 8000, pickle.dumps(print), b'{"item":1}\0more',
                     b'{"item":1,"more":2}', b'{"item_in_last_block":true}',
                     *(json.dumps({"item": node}).encode() for node in nodes)]:
        for blocks in ([], [block]):
            queue.put(headfirst.Message(metadata, blocks))
            got = queue.get()
            assert got.metadata == metadata
            assert list(map(bytes, got.blocks)) == list(map(bytes, blocks))


def test_other_languages_read_and_write_items(daemon):
    with headfirst.connect(daemon.dir) as client:
        queue = client.queue("items")
        queue.put((1.5, b"ab", client.array([1, 2], "<i4")))
        message = daemon.call("Get", {"pid": 1, "queue": "items"})
        assert base64.b64decode(message["metadata"]) == (
            b'{"item":{"tuple":[1.5,{"bytes":2},{"array":{"dtype":"<i4","shape":[2],"strides":[4],'
            b'"offset":0},"block":0}]}}\0ab')
        text = b'{"item": ["back", {"array": {"dtype": "<i4", "shape": [2]}, "block": 0}]}'
        daemon.call("Put", {"pid": 1, "queue": "items", "blocks": message["blocks"],
                            "metadata": base64.b64encode(text).decode()})
        word, array = queue.get(timeout=0)
        assert (word, array.tolist(), headfirst.is_shared(array)) == ("back", [1, 2], True)


def test_the_text_is_what_the_json_module_writes_and_reads(client):
    queue, rng = client.queue("items"), random.Random(1)
    floats = [struct.unpack("d", rng.randbytes(8))[0] for _ in range(2000)]
    floats += [rng.random() * 10.0**power for power in range(-8, 20) for _ in range(50)]
    floats += [10.0**power for power in range(-8, 24)] + [5e-324, 2.0**53 + 2, -0.0]
    alphabet = [*map(chr, range(130)), "é", "\u2028", "\ud83d", "\U0001f600"]
    strings = ["".join(rng.choices(alphabet, k=8)) for _ in range(500)]
    values = [*filter(math.isfinite, floats), *strings, 2**63 - 1, -2**63, None, False, []]
    for start in range(0, len(values), 100):
        part = values[start:start + 100]
        for options in ({}, {"indent": "\t"}, {"ensure_ascii": False}):
            text = json.dumps({"item": part}, **options).encode(errors="surrogatepass")
            queue.put(headfirst.Message(text))
            assert_same(queue.get(), part)


def test_what_is_put_is_the_shortest_json(daemon):
    item = [0.1, 1e16, 1e15, 1e-4, 9e-5, -0.0, 5e-324, -7, "\0\x1f\"\\/\n\x7fé\ud83d", True]
    with headfirst.connect(daemon.dir) as client:
        client.queue("items").put(item)
    text = base64.b64decode(daemon.call("Get", {"pid": 1, "queue": "items"})["metadata"])
    assert text.decode(errors="surrogatepass") == json.dumps(
        {"item": item}, separators=(",", ":"), ensure_ascii=False)


def test_other_writers_may_spell_an_item_differently(client):
    queue, block = client.queue("items"), client.allocate(8)
    queue.put(headfirst.Message(b' {"\\u0069tem": [1E2, 1e999, -0, 100000000000000000000]} '))
    assert_same(queue.get(), [100.0, math.inf, 0, 10**20])
    queue.put(headfirst.Message(b'{"item": {"block": 0, "array": {"shape": [2], "unit": {"a": 1},'
                                b' "strides": null, "dtype": "<i4"}}}', [block]))
    assert queue.get().shape == (2,)


def test_a_message_cannot_exhaust_the_stack_or_reach_beyond_its_block(client):
    queue = client.queue("items")
    arrays = [{"shape": [2**32, 2**32]}, {"shape": [3], "strides": [2**62]}, {"shape": [1] * 99},
              {"shape": [2], "strides": [-8]}, {"shape": [1], "offset": 2**63 - 1},
              {"shape": [0], "offset": 10**6}, {"shape": [-1]}, {"shape": [1], "strides": []},
              {"shape": [1], "dtype": "nonsense"}, {"shape": [1], "dtype": {"formats": 1}}]
    texts = [json.dumps({"array": {"dtype": "<f8", **array}, "block": 0}) for array in arrays]
    texts += ["[" * 10**6, '{"tuple":[' * 10**5, '{"array":{"dtype":' + '{"a":' * 10**5,
              '[{"block":0},' + "9" * 10**6 + "]"]
    for text in texts:
        text = b'{"item":%s}' % text.encode()
        memoryview(body := client.allocate(len(text)))[:] = text
        queue.put(headfirst.Message(b'{"item_in_last_block":true}', [client.allocate(16), body]))
        assert type(queue.get()) is headfirst.Message, text[:80]


def test_a_damaged_message_is_an_item_or_comes_raw(client):
    queue, rng, raw = client.queue("items"), random.Random(2), 0
    whole = (b'{"item":[{"dict":[["a\\n\\ud83d\\ude00",-1.5e3]]},{"tuple":[null,{"int":"-1f"}]},'
             b'{"complex":[1,{"float":"7ff0000000000000"}]},{"scalar":{"dtype":"|u1","shape":[]}},'
             b'{"array":{"dtype":"<i2","shape":[2],"strides":[2]}},{"bytes":2}]}\0abcdefg')
    queue.put(headfirst.Message(whole))
    assert len(queue.get()) == 6
    for _ in range(3000):
        text, at = bytearray(whole), rng.randrange(len(whole))
        text[at:at + rng.choice([0, 1, 1, 5, 999])] = rng.sample(whole, rng.randrange(2))
        queue.put(headfirst.Message(bytes(text)))
        if type(got := queue.get()) is headfirst.Message:
            raw += 1
            assert got.metadata == text
        else:
            assert len(json.loads(text.partition(b"\0")[0])["item"]) == len(got)
    assert 2000 < raw < 3000
