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
            if sys.argv[1] != "spawn":  # A spawned child's destructors close its ends.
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
