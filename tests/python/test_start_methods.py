"""A child's globals and its last steps, whichever way it was started."""

import pytest

METHODS = ["fork", "forkserver", "spawn"]
LAST_WORDS = """
    import atexit, multiprocessing, sys, threading
    from multiprocessing.util import Finalize

    def early():
        for end in ends:
            end.send("registered before the import")

    ends = []
    atexit.register(early)
    import headfirst

    def work(end, status):
        ends.append(end)
        atexit.register(end.send, "atexit")
        Finalize(None, end.send, ("first finalizer",), exitpriority=1)
        Finalize(None, end.send, ("last finalizer",), exitpriority=-1000)
        sys.exit(status)

    def hear(pair, status):
        ours, theirs = pair
        child = multiprocessing.get_context(sys.argv[1]).Process(target=work, args=(theirs, status))
        child.start()
        if not isinstance(theirs, headfirst.Pipe):
            theirs.close()
        heard = []
        try:
            while True:
                heard.append(ours.recv())
        except EOFError as end:
            child.join()
            return heard, isinstance(end, headfirst.PeerDied)

    if __name__ == "__main__":
        with headfirst.serve() as client:
            expected, _ = hear(multiprocessing.Pipe(), 0)
            assert "last finalizer" in expected
            assert hear(client.pipe_pair(), 0) == (expected, False)
            assert hear(client.pipe_pair(), 3) == (expected, True)
    """


@pytest.mark.parametrize("method", METHODS)
def test_a_pipe_is_open_until_a_childs_last_step(script, method):
    assert script(LAST_WORDS, method).stderr == ""


GLOBAL = """
    import multiprocessing, sys, headfirst
    client = headfirst.{client}
    grid = client.{array}

    def fill():
        grid[:] = 5

    if __name__ == "__main__":
        child = multiprocessing.get_context(sys.argv[1]).Process(target=fill)
        child.start()
        child.join()
        print(child.exitcode, grid.sum())
    """


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("client, array", [
    ("serve(inherit={})", "open_or_create('grid', 2)"),
    ("connect(sys.argv[2], inherit={})", "zeros(2)"),
    ("connect(sys.argv[2], inherit={})", "arena().zeros(2)"),
])
@pytest.mark.parametrize("inherit", [False, True])
def test_a_global_is_shared_or_the_child_is_told(script, daemon, method, client, array, inherit):
    done = script(GLOBAL.format(client=client.format(inherit), array=array), method, daemon.dir)
    if method == "fork":
        assert (done.stdout, done.stderr) == ("0 10.0\n", "")
    else:
        assert done.stdout == f"{int(inherit)} 0.0\n" and "as an argument" in done.stderr


@pytest.mark.parametrize("method", METHODS)
def test_a_global_that_is_opened_by_name_is_shared(script, daemon, method):
    done = script(GLOBAL.format(client="connect(sys.argv[2], inherit=True)",
                                array="open_or_create('grid', 2)"), method, daemon.dir)
    assert (done.stdout, done.stderr) == ("0 10.0\n", "")


IMPORTED_LATE = """
    import concurrent.futures, multiprocessing, sys, headfirst
    if __name__ == "__main__":
        import module
        context = multiprocessing.get_context(sys.argv[1])
        if "preload" in sys.argv:
            context.set_forkserver_preload(["module"])
        with {pool} as pool:
            try:
                list(pool.map(module.fill, [0, 1]))
            except RuntimeError as error:
                print(error, file=sys.stderr)
    """


@pytest.mark.parametrize("method", ["spawn", "forkserver", "forkserver preload"])
@pytest.mark.parametrize("pool, inherit", [
    ("context.Pool(1)", False),
    ("context.Pool(1)", True),
    ("headfirst.Executor(1, context)", True),
    ("concurrent.futures.ProcessPoolExecutor(1, context)", False),
])
def test_a_pool_is_told_of_a_modules_global_and_ends(script, tmp_path, method, pool, inherit):
    (tmp_path / "module.py").write_text(
        f"import headfirst; grid = headfirst.serve(inherit={inherit}).zeros(2)\n"
        "def fill(index): grid[index] = 5")
    assert "as an argument" in script(IMPORTED_LATE.format(pool=pool), *method.split()).stderr


DRAWS = """
    import multiprocessing, sys, headfirst, numpy.random
    {}
    def draw():
        return numpy.random.rand()

    if __name__ == "__main__":
        drawn = set()
        for _ in range(2):
            with headfirst.Executor(1, multiprocessing.get_context(sys.argv[1])) as pool:
                drawn.add(pool.submit(draw).result())
        print(len(drawn))
    """


@pytest.mark.parametrize("method", ["fork", "forkserver"])
@pytest.mark.parametrize("seeding, different", [
    ("", 2),
    ("numpy.random.seed(1)", 1),
    ("numpy.random.set_state(numpy.random.RandomState(1).get_state())", 1),
])
def test_workers_draw_other_numbers_unless_the_program_has_set_them(script, method, seeding,
                                                                    different):
    assert script(DRAWS.format(seeding), method).stdout == f"{different}\n"


FAILURE = """
    import multiprocessing, sys, headfirst

    def fail(barrier, lock):
        lock.acquire()
        barrier.wait(60)
        raise ValueError

    if __name__ == "__main__":
        with headfirst.serve() as client:
            barrier, lock = client.barrier("step", 2), client.lock("totals")
            child = multiprocessing.get_context(sys.argv[1]).Process(target=fail,
                                                                     args=(barrier, lock))
            child.start()
            barrier.wait(60)
            for call in barrier.wait, lock.acquire:
                try:
                    call(timeout=60)
                except headfirst.PeerDied as error:
                    print(" died " in str(error))
    """


@pytest.mark.parametrize("method", METHODS)
def test_a_child_that_fails_has_died_at_its_barrier_and_its_lock(script, method):
    assert script(FAILURE, method).stdout == "True\nTrue\n"
