"""Barriers, locks and queues, between processes that may die."""

import concurrent.futures
import importlib.util
import os
import pickle
import signal
import subprocess
import sys

import headfirst
import jobs
import pytest
from harness import BUILD, ROOT, eventually

PYTHON = {**os.environ, "PYTHONPATH": str(BUILD / "python")}


def started(context, job, *arguments):
    worker = context.Process(target=job, args=arguments, daemon=True)
    worker.start()
    return worker


def kill_when_ready(client, context, job, member):
    ready = client.queue("ready")
    worker = started(context, job, member, ready)
    ready.get(timeout=30)
    worker.kill()
    worker.join()
    return worker.pid


def test_a_pool_keeps_its_barrier_between_tasks(client, context):
    step, lock, total = client.barrier("step", parties=2), client.lock("lock"), client.zeros(1)
    inbox, outbox = client.queue("in"), client.queue("out", maxsize=1)
    with context.Pool(2) as pool:
        for _ in range(3):
            pool.map(jobs.meet, [step] * 2, chunksize=1)
        pool.starmap(jobs.count, [(lock, total, 100)] * 2, chunksize=1)
        inbox.put("hello")
        pool.apply(jobs.relay, (inbox, outbox))
        stats = client.stats()
    assert (stats.barriers, stats.locks, stats.queues) == (1, 1, 2) and stats.queued_messages >= 1
    assert (total[0], outbox.get(timeout=0)) == (200, "hello")


def test_a_death_before_the_first_wait_is_told_once(client, context):
    step = client.barrier("step", parties=2)
    pid = kill_when_ready(client, context, jobs.idle, step)
    with pytest.raises(headfirst.PeerDied, match="died") as raised:
        step.wait(timeout=30)
    assert pickle.loads(pickle.dumps(raised.value)).owner.pid == raised.value.owner.pid == pid
    step.resize(1)
    step.wait(timeout=0)
    assert step.parties == 1


def test_a_normal_exit_is_no_death(client, context):
    step = client.barrier("step", parties=2)
    worker = started(context, jobs.meet, step, 50)
    jobs.meet(step, 50)
    worker.join()
    with pytest.raises(headfirst.PeerDied, match="left"):
        step.wait(timeout=30)


def test_a_dead_holders_lock_is_recovered(client, context):
    lock = client.lock("totals")
    pid = kill_when_ready(client, context, jobs.hold, lock)
    with pytest.raises(headfirst.PeerDied), lock:
        pass
    with context.Pool(1) as pool, pytest.raises(headfirst.PeerDied) as raised:
        pool.apply(jobs.acquire, (lock,))
    assert raised.value.owner.pid == pid
    lock.acquire(recover=True)
    lock.release()
    with lock:
        pass


def test_a_job_comes_back_until_it_ends_normally(client, context):
    queue = client.queue("jobs")
    queue.put("first")
    queue.put("second")
    kill_when_ready(client, context, jobs.stall_in_job, queue)
    with pytest.raises(ZeroDivisionError), queue.job():
        1 / 0
    job = queue.job()
    with job as item:
        assert (item, job.deliveries) == ("first", 3)
    queue.job().requeue()
    assert queue.get() == "second"
    eventually(lambda: client.stats().queued_messages == 0)


@pytest.fixture(params=["barrier", "lock", "get", "job", "put"])
def blocked(request, client):
    """A handle, and a call of it that would wait for ever."""
    if request.param == "barrier":
        yield (barrier := client.barrier("it", parties=2)), barrier.wait
    elif request.param == "lock":
        with headfirst.connect() as other, other.lock("it"):
            yield (lock := client.lock("it")), lock.acquire
    elif request.param == "put":
        (queue := client.queue("it", maxsize=1)).put(1)
        yield queue, lambda timeout=None: queue.put(2, timeout)
    else:
        yield (queue := client.queue("it")), getattr(queue, request.param)


def test_a_timeout_and_ctrl_c_end_every_wait(blocked):
    _, call = blocked
    with pytest.raises(TimeoutError, match="it"):
        call(timeout=0.01)
    with pytest.raises(ValueError, match="cannot wait"):
        call(timeout=-1)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            call()
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("what", ["handle", "client"])
def test_closing_ends_every_wait(client, blocked, what):
    handle, call = blocked
    with concurrent.futures.ThreadPoolExecutor() as threads:
        waiting = threads.submit(call, 30)
        assert not concurrent.futures.wait([waiting], timeout=0.05).done
        (handle if what == "handle" else client).close()
        with pytest.raises(ValueError, match="closed"):
            waiting.result()
    with pytest.raises(ValueError, match="closed"):
        call()


def test_misuse_is_explained(client):
    step, lock = client.barrier("step", parties=2), client.lock("lock")
    with pytest.raises(FileExistsError, match="barrier"):
        client.queue("step")
    with pytest.raises(ValueError, match="parties"):
        client.barrier("step", parties=3)
    with pytest.raises(ValueError, match="maxsize"):
        client.queue("queue", maxsize=2**32)
    with pytest.raises(RuntimeError, match="does not hold"):
        lock.release()
    with lock, pytest.raises(RuntimeError, match="already"):
        lock.acquire()
    step.close()
    with pytest.raises(ValueError, match="closed"):
        pickle.dumps(step)


def test_the_sweep_survives_workers_and_daemons_being_killed(start, spawn):
    path = ROOT / "client/python/examples/sweep.py"
    spec = importlib.util.spec_from_file_location("sweep", path)
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    daemon = start()
    sweep = spawn(sys.executable, path, "--points", 200, "--kills", 50, "--dir", daemon.dir,
                  env=PYTHON, stderr=subprocess.PIPE)
    lines = []
    for line in sweep.stdout:
        lines.append(line)
        if len(lines) in (10, 40, 70, 100, 130):
            daemon.kill()
            daemon = start()
    report = sweep.stderr.read()
    assert (sweep.wait(), report) == (0, "200 results; 50 workers died and were replaced\n")
    rates = [3 + index / 200 for index in range(200)]
    assert sorted(lines) == sorted(f"{rate} {example.exponent(rate)}\n" for rate in rates)
    daemon.await_stat("used_blocks", 0)
