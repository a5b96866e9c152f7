"""Tensors on shared arrays, through multiprocessing."""

import multiprocessing
import operator
from multiprocessing.reduction import ForkingPickler

import headfirst
import jobs
import pytest
from harness import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_workers_writes_arrive_and_the_parents_still_do(client, torch, method):
    grid = client.zeros((2, 2))
    tensor = torch.from_numpy(grid)
    with multiprocessing.get_context(method).Pool(1) as pool:
        pool.apply(operator.setitem, (tensor[:, 1], ..., 5))
    tensor += 1
    assert grid.tolist() == [[1, 6], [1, 6]]


@pytest.mark.parametrize("make", [
    lambda torch, array: torch.from_numpy(array[3:]),
    lambda torch, array: torch.from_numpy(array).view(2, 4).T,
    lambda torch, array: torch.from_numpy(array).view(torch.bfloat16),
    lambda torch, array: torch.from_numpy(array).requires_grad_(),
    lambda torch, array: torch.nn.Parameter(torch.from_numpy(array)),
    lambda torch, array: torch.frombuffer(array, dtype=torch.int16, offset=4),
], ids=["slice", "transposed", "bfloat16", "gradient", "parameter", "frombuffer"])
def test_a_tensor_arrives_as_itself_and_holds_its_block(client, torch, make):
    def describe(it):
        return type(it), it.data_ptr(), it.shape, it.stride(), it.dtype, it.requires_grad

    tensor = make(torch, client.zeros(8, "f4"))
    sent, received = describe(tensor), ForkingPickler.loads(ForkingPickler.dumps(tensor))
    assert describe(received) == describe(tensor) == sent
    del tensor
    assert client.stats().used_blocks == 1
    del received
    eventually(lambda: client.stats().used_blocks == 0)


def test_an_arenas_tensor_is_copied_with_a_warning_and_stays_on_its_array(client, torch):
    array = client.arena().array([1.0])
    tensor = torch.from_numpy(array)
    with pytest.warns(headfirst.CopyWarning):
        received = ForkingPickler.loads(ForkingPickler.dumps(tensor))
    tensor += 1
    assert (received.item(), array[0]) == (1, 2)


def test_other_tensors_are_left_to_torch(client, torch):
    tensor = torch.ones(2)
    assert ForkingPickler.loads(ForkingPickler.dumps(tensor)).is_shared() and tensor.is_shared()


def test_a_forked_process_holds_its_tensors_array(client, torch):
    worker = multiprocessing.get_context("fork").Process(
        target=jobs.block_for_ever, args=(torch.from_numpy(client.zeros(3)),), daemon=True)
    worker.start()
    assert client.stats().used_blocks == 1
    worker.kill()
    worker.join()
    eventually(lambda: client.stats().used_blocks == 0)
