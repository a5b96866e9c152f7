"""What becomes of arrays that were sent and never read."""

import multiprocessing
import threading
from multiprocessing.reduction import ForkingPickler

import headfirst
import jobs
import pytest
from harness import eventually

FORK = multiprocessing.get_context("fork")


def used(client):
    return client.stats().used_blocks


def test_an_ended_pool_frees_its_tasks_and_leaves_anothers(client, tmp_path):
    with FORK.Pool(1) as live:
        kept = client.zeros(1)
        tasks = [live.apply_async(jobs.touch_when_told, (array, tmp_path / "go"))
                 for array in (kept, client.zeros(1), client.zeros(1), kept)]
        with FORK.Pool(1) as ended:
            for _ in range(5):
                ended.apply_async(jobs.block_for_ever, (client.zeros(1),))
            eventually(lambda: client.stats().open_references >= 9)
        eventually(lambda: used(client) == 3)
        client.cancel_loans()
        (tmp_path / "go").touch()
        for task in tasks:
            task.get(60)
    assert kept[0] == 2


@pytest.mark.parametrize("duplex", [True, False])
def test_only_messages_that_nobody_can_read_are_cancelled(client, duplex):
    reader, writer = multiprocessing.Pipe(duplex)
    for value in range(3):
        writer.send(client.array([value]))
    client.cancel_loans()
    received = reader.recv()
    assert (used(client), client.stats().owners) == (3, 1)
    reader.close()
    client.cancel_loans()
    assert used(client) == 1 and received.tolist() == [0]


def test_a_queue_is_finished_once_every_reader_has_closed_it(client):
    queue = FORK.Queue()
    reader = FORK.Process(target=jobs.block_for_ever, args=(queue,), daemon=True)
    reader.start()
    queue.put(client.zeros(1))
    queue.close()
    queue.join_thread()
    client.cancel_loans()
    assert used(client) == 1
    reader.kill()
    reader.join()
    client.cancel_loans()
    assert used(client) == 0


def test_a_message_that_cannot_be_pickled_lends_nothing(client):
    with pytest.raises(TypeError):
        ForkingPickler.dumps([client.zeros(1), threading.Lock()])
    assert used(client) == 0


def array_of_an_ended_daemon():
    with headfirst.serve() as client:
        return Sent(bytes(ForkingPickler.dumps(client.zeros(1))))


class Sent:
    """Unpickles as a message that was pickled earlier."""

    def __init__(self, message):
        self.message = message

    def __reduce__(self):
        return ForkingPickler.loads, (self.message,)


def test_a_pool_reports_an_array_that_it_cannot_receive():
    with FORK.Pool(1) as pool:
        for task in (len, (array_of_an_ended_daemon(),)), (array_of_an_ended_daemon, ()):
            with pytest.raises(RuntimeError, match="could not be received"):
                pool.apply_async(*task).get(60)
        assert pool.apply(len, ("ok",)) == 2
