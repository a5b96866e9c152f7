"""Every change that importing headfirst makes to multiprocessing, and its reason.

pickler.py
    ForkingPickler.reducer_override   sends what is shared by reference, so that writes arrive.
    ForkingPickler.dumps              collects a message's loans, and ends them if pickling fails.
loans.py
    Connection._send_bytes, _close    note where loans went, to end those that nobody can read.
pools.py
    Pool._setup_queues                fails a task whose array is gone, where the pool would hang.
    Pool._terminate_pool              frees the arrays of unread tasks and results.
processes.py
    popen_fork.Popen.__init__         gives a child a hold on its arrays, which start() drops.
    util.register_after_fork          joins a forked child's barriers, so that its death is seen.
    BaseProcess._bootstrap            tells a child whose globals were made again, and not shared.
    util._flush_std_streams           leaves barriers and locks at a normal end, which is no death.

Each of those has an `install`, which the package calls once.
"""
