"""A value is kept exactly, or refused."""

import collections
import types
import warnings

import jobs
import numpy as np
import pytest

MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


def ways(client):
    me = client.identify().id

    def published(value):
        client.publish("value", value, keep=True)
        return client.open("value", take=True)

    return published, lambda value: client.adopt(client.transfer(value, owner_id=me)), client.array


@pytest.mark.parametrize("value, lost", [
    (MASKED, "mask"),
    ([MASKED, MASKED], "mask"),
    ([[1.0, np.ma.masked]], "mask"),
    (np.zeros(2).view(jobs.Quantity), "attributes"),
    (types.SimpleNamespace(index=[7, 8]), "index"),
    ([2**53 + 1, 0.5], "changed"),
    ([2**63 + 1, -1], "changed"),
    (collections.deque([2**53 + 1, 0.5]), "changed"),
    ([collections.deque([2**53 + 1, 0.5])], "changed"),
    ([1, "a"], "changed"),
    ([0.5, "a"], "changed"),
    (b"ab\0", "changed"),
])
def test_what_would_be_lost_is_refused(client, value, lost):
    for keep in ways(client):
        with pytest.raises((TypeError, ValueError), match=lost):
            keep(value)
    assert client.stats().used_blocks == 0


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "category"])
def test_a_column_with_a_gap_keeps_its_digits_or_is_refused(client, dtype):
    pandas = pytest.importorskip("pandas")
    column = pandas.Series([2**53 + 1, 1], dtype=dtype).reindex([0, 1, 2]).values
    for keep in ways(client):
        for value in column, [column]:
            # An older pandas gives objects instead of floats.
            with pytest.raises((TypeError, ValueError), match="changed|pointers"):
                keep(value)
        assert keep(column[:2].astype("int64")).tolist() == [2**53 + 1, 1]


def test_a_date_is_not_wrapped_around_by_a_finer_unit(client):
    tick = np.datetime64(1, "ns")
    with pytest.raises((ValueError, OverflowError)):
        client.array([np.datetime64("2500-01-01"), tick])
    assert client.array([np.datetime64("2000-01-01"), np.datetime64("NaT", "D"), tick])[2] == tick


@pytest.mark.parametrize("code", "efdgFDG")
def test_rows_of_any_float_pass_without_a_warning(client, code):
    row = np.array([1, np.finfo(code).max, np.inf], code)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.array_equal(client.array([row, row]), [row, row])


def test_views_of_shared_bytes_are_checked_too(client):
    array = client.zeros(2)
    tagged = array.view(np.dtype("f8", metadata={"unit": "m"}))
    for view, lost in [(np.ma.array(array), "mask"), (array.view(jobs.Quantity), "attributes"),
                       (tagged, "metadata")]:
        for keep in ways(client)[:2]:
            with pytest.raises(TypeError, match=lost):
                keep(view)
    assert client.array(tagged).dtype.metadata == {"unit": "m"}


@pytest.mark.parametrize("value", [
    np.arange(4).reshape(2, 2).view(np.matrix),
    np.rec.array([(1, 2.5)], np.dtype([("a", "u1"), ("b", "f8")], align=True)),
    np.zeros(1, np.dtype([("a", "u1"), ("b", "f8")], align=True)),
    np.array([2.0**60, np.inf]),
])
def test_what_can_be_kept_is(client, value):
    for keep in ways(client):
        back = keep(value)
        assert type(back) is type(value) and np.array_equal(back, value)
        assert back.dtype.isalignedstruct == value.dtype.isalignedstruct


def test_ordinary_lists_and_conversions_pass(client):
    assert client.array([1, 0.5, 2**60]).tolist() == [1, 0.5, 2**60]
    assert client.array([["a"], ["bc"]]).tolist() == [["a"], ["bc"]]
    assert client.array([1.5], "i4").tolist() == [1]
