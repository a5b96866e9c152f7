"""Who counts as a party of a barrier, and so whose end the others are told of."""

import multiprocessing
import operator
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import headfirst
import jobs
import pytest
from harness import eventually

FORK = multiprocessing.get_context("fork")


@pytest.fixture
def owners(client):
    """Opens the barrier "step" so many times, each as an owner of its own."""
    clients = []

    def open_barriers(count, parties=0):
        clients.extend(headfirst.connect(client.dir) for _ in range(count))
        return [each.barrier("step", parties) for each in clients[-count:]]

    yield open_barriers
    for each in clients:
        each.close()


def one_round(*barriers):
    """Each comes only when the one before it waits, so the first finds the others absent."""
    def come(place):
        eventually(lambda: barriers[place].n_waiting == place)
        return barriers[place].wait(30)

    with ThreadPoolExecutor(len(barriers)) as threads:
        others = threads.map(come, range(1, len(barriers)))
        # Each thread is told of a loss once, and this one may have been told already.
        assert [come(0), *others] == list(range(len(barriers)))


def new_group_meets(owners, size):
    """The first of them waits before the others have opened the barrier."""
    (first,) = owners(1)
    with ThreadPoolExecutor(size) as threads:
        waits = [threads.submit(first.wait, 30)]
        eventually(lambda: first.n_waiting == 1 or waits[0].done())
        assert not waits[0].done(), waits[0].exception()
        waits += [threads.submit(other.wait, 30) for other in owners(size - 1)]
        assert sorted(wait.result() for wait in waits) == list(range(size))


def forked(client, rounds):
    """A process that opens the barrier, waits so many times, and then stays."""
    def work():
        barrier = client.barrier("step", 0)
        opened.set()
        jobs.meet(barrier, rounds)
        process.has_met.set()
        signal.pause()

    opened = FORK.Event()
    process = FORK.Process(target=work, daemon=True)
    process.has_met = FORK.Event()
    process.start()
    assert opened.wait(30)
    return process


def kill(client, process):
    process.kill()
    process.join()
    client.lock("any").close()  # The daemon looks for the dead before it opens anything.


def test_it_starts_over_when_its_group_has_left(client, owners):
    made = client.barrier("step", 2)
    group = owners(2)
    one_round(*group)
    for party in group:
        party.close()
    new_group_meets(owners, made.parties)


def test_it_starts_over_when_its_group_was_killed(client, owners):
    made = client.barrier("step", 2)
    group = [forked(client, 0), forked(client, 0)]
    for process in group:
        kill(client, process)
    one_round(made, *owners(1))


@pytest.mark.parametrize("waiters", [(0,), (1,), (0, 1)])
def test_it_starts_over_when_too_small_a_group_has_given_up(client, owners, waiters):
    made = client.barrier("step", 3)
    group = owners(2)
    for waiter in waiters:
        with pytest.raises(TimeoutError):
            group[waiter].wait(0)
    for party in group:
        party.close()
    new_group_meets(owners, made.parties)


def test_a_creator_hears_that_its_only_peer_has_given_up(client, owners):
    made = client.barrier("step", 2)
    (peer,) = owners(1)
    with pytest.raises(TimeoutError):
        peer.wait(0)
    peer.close()
    with pytest.raises(headfirst.PeerDied, match="left"):
        made.wait(30)


@pytest.mark.parametrize("others_came_first", [True, False])
def test_a_creator_does_not_hide_that_one_left_before_the_first_round(client, owners,
                                                                      others_came_first):
    made = client.barrier("step", 3)
    others = owners(2) if others_came_first else []
    owners(1)[0].close()
    for party in others or owners(made.parties - 1):
        with pytest.raises(headfirst.PeerDied, match="left"):
            party.wait(30)


@pytest.mark.parametrize("present", [0, 1, 2])
def test_a_creator_that_never_waited_is_never_missed(client, owners, present):
    with headfirst.connect(client.dir) as creator:
        made = creator.barrier("step", 3)
        group = owners(present + 1)
        made.close()
    with pytest.raises(TimeoutError):
        group[0].wait(0)


@pytest.mark.parametrize("rounds", [0, 1])
def test_the_death_of_one_who_missed_a_round_is_not_told(client, owners, rounds):
    group = owners(2, parties=2)
    onlooker = forked(client, rounds)
    jobs.meet(group[0], rounds)
    one_round(*group)
    assert onlooker.has_met.wait(30)  # A death in a wait is always told.
    kill(client, onlooker)
    one_round(*group)


def test_one_who_missed_a_round_does_not_stand_in_for_one_who_left(owners):
    first, second, onlooker = owners(3, parties=2)
    one_round(first, second)
    second.close()
    for party in (first, onlooker):
        with pytest.raises(headfirst.PeerDied, match="left"):
            party.wait(30)
    onlooker.resize(1)  # After a whole round the loss is no news to any thread.
    onlooker.wait(30)
    onlooker.resize(2)
    one_round(first, onlooker)
    first.close()  # The onlooker is a party now.
    with pytest.raises(headfirst.PeerDied, match="left"):
        onlooker.wait(30)


def test_an_onlooker_stays_one_when_the_count_of_rounds_wraps(client, owners):
    (party,) = owners(1, parties=1)
    onlooker = forked(client, 0)
    jobs.meet(party, 1 << 16)
    kill(client, onlooker)
    assert party.wait(0) == 0


def test_a_death_is_not_told_once_a_later_round_is_complete(client, owners):
    first, late = owners(2, parties=2)
    victim = forked(client, 1)
    first.wait(30)
    kill(client, victim)
    with pytest.raises(threading.BrokenBarrierError) as raised:
        first.wait(30)
    assert isinstance(raised.value, headfirst.PeerDied) and raised.value.owner.pid == victim.pid
    assert type(pickle.loads(pickle.dumps(raised.value))) is raised.type
    assert not first.broken
    one_round(first, *owners(1))
    one_round(late, first)


def test_an_abort_reaches_other_owners_and_outlasts_them(client, owners):
    made = client.barrier("step", 3)
    first, second = owners(2)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(first.wait, 30)
        eventually(lambda: made.n_waiting == 1)
        second.abort()
        assert type(waiting.exception()) is threading.BrokenBarrierError
    first.close()
    second.close()
    assert made.broken
    made.reset()
    new_group_meets(owners, 3)


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.parametrize("children", [1, 2])
def test_children_that_are_starting_take_the_place_of_those_that_left(client, method, children):
    barrier = client.barrier("step", children + 1)
    context = multiprocessing.get_context(method)
    for _ in range(3):
        group = [context.Process(target=operator.methodcaller("wait"), args=(barrier,))
                 for _ in range(children)]
        for child in group:
            child.start()
        barrier.wait(30)
        for child in group:
            child.join()
            assert child.exitcode == 0
