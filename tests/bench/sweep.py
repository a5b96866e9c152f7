"""24 tasks on one ordinary data frame of 200 MB, on 6 workers, beside loky. Then the same on
an array under Dask, with the plugin's 4 slots beside 4 worker processes.

Each run is a new interpreter, and is timed from its frame to its last result, so starting the
workers counts. Memory is the peak of the machine's anonymous and shared pages, over that before.
"""

import logging
import subprocess
import sys
import tempfile
import time

ROUNDS = 1 if "--quick" in sys.argv else 5
TASKS, WORKERS = 24, 6


def score(frame, number):
    return sum(float(frame[column].to_numpy().sum()) for column in frame) + number


def sweep(who, way):
    import joblib
    import numpy as np
    import pandas as pd
    from joblib.externals import loky

    make = loky.ProcessPoolExecutor
    if who == "headfirst":
        import headfirst
        make = headfirst.Executor
        headfirst.register_joblib()
    frame = pd.DataFrame(np.ones((10, 2_500_000)).T, copy=False)
    begun = time.perf_counter_ns()
    if way == "joblib":
        with joblib.parallel_backend(who):
            scores = joblib.Parallel(WORKERS)(joblib.delayed(score)(frame, n) for n in range(TASKS))
    else:
        scores = list((pool := make(WORKERS)).map(score, [frame] * TASKS, range(TASKS)))
    print(time.perf_counter_ns() - begun)
    assert scores == [frame.size + number for number in range(TASKS)]
    if way != "joblib":
        pool.shutdown()


def total(array, number):
    return array.sum() + number


def sweep_on_dask(who):
    import distributed
    import numpy as np

    workers, threads = (1, 4) if who == "headfirst" else (4, 1)
    with tempfile.TemporaryDirectory() as folder, distributed.Client(
            n_workers=workers, threads_per_worker=threads, host="127.0.0.1", dashboard_address=None,
            local_directory=folder, silence_logs=logging.ERROR) as client:
        if who == "headfirst":
            import headfirst
            client.register_worker_plugin(headfirst.DaskPlugin())
        begun = time.perf_counter_ns()
        array = client.submit(np.ones, 25_000_000)
        client.replicate(array)  # Or whether each process gets to work would be left to chance.
        totals = client.gather([client.submit(total, array, number) for number in range(TASKS)])
        print(time.perf_counter_ns() - begun)
    assert totals == [25_000_000 + number for number in range(TASKS)]


def kilobytes_in_use():
    with open("/proc/meminfo") as lines:
        return sum(int(line.split()[1]) for line in lines
                   if line.startswith(("AnonPages:", "Shmem:", "PageTables:")))


def time_and_memory(who, way):
    before = peak = kilobytes_in_use()
    with subprocess.Popen([sys.executable, __file__, who, way], stdout=subprocess.PIPE) as run:
        while run.poll() is None:
            peak = max(peak, kilobytes_in_use())
            time.sleep(0.005)
        assert run.returncode == 0
        return float(run.stdout.read()), peak - before


def compare(way, name, peer="loky"):
    from python import report

    rounds = [(*time_and_memory("headfirst", way), *time_and_memory(peer, way))
              for _ in range(ROUNDS + 1)]
    our_time, our_memory, their_time, their_memory = zip(*rounds)
    report(name, {name: our_time, peer: their_time})
    name = "-".join([name.split("-")[0], "memory", *name.split("-")[1:]])
    report(name, {name: our_memory, peer: their_memory})


if __name__ == "__main__":
    if len(sys.argv) == 3:
        sweep_on_dask(sys.argv[1]) if sys.argv[2] == "dask" else sweep(*sys.argv[1:])
    else:
        compare("direct", "sweep")
        compare("joblib", "sweep-joblib")
        compare("dask", "dask", "processes")
