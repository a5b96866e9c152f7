"""One of two processes, of different releases, that share a barrier, a lock and a queue.

The survivor starts first and so makes them. In the end the victim dies with the lock and a job.
"""

import os
import signal
import sys

import headfirst

ROUNDS = 300
PATIENCE = 60

survivor = sys.argv[1] == "survivor"
client = headfirst.connect()
barrier, lock, queue = client.barrier("step", 2), client.lock("turn"), client.queue("items", 4)
if survivor:
    client.publish("total", client.zeros(1, int))
total = client.open("total")
print(headfirst.__file__, flush=True)

for step in range(1, ROUNDS + 1):
    with lock:
        before = total[0]
        os.sched_yield()
        total[0] = before + 1
    barrier.wait(PATIENCE)
    assert total[0] == 2 * step
    barrier.wait(PATIENCE)

for sending in (survivor, not survivor):
    for number in range(ROUNDS):
        if sending:
            queue.put((number, client.array([number])))
        elif number % 2:
            label, array = queue.get(PATIENCE)
            assert label == array[0] == number
        else:
            with queue.job(PATIENCE) as (label, array):
                assert label == array[0] == number
    barrier.wait(PATIENCE)

if not survivor:
    queue.put("taken")
    queue.put("unfinished")
    assert queue.get() == "taken"
    job = queue.job()
    lock.acquire()
    total[0] = os.getpid()
    barrier.wait(PATIENCE)
    os.kill(os.getpid(), signal.SIGKILL)

barrier.wait(PATIENCE)
for wait in (barrier.wait, lock.acquire):
    try:
        wait(PATIENCE)
        sys.exit("the victim's death went unnoticed")
    except headfirst.PeerDied as died:
        assert died.owner.pid == total[0]
lock.acquire(PATIENCE, recover=True)
lock.release()
job = queue.job(PATIENCE)
assert (job.item, job.deliveries) == ("unfinished", 2)
job.ack()
assert client.stats().queued_messages == 0
