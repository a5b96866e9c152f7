"""An executor that meets a limit says which, and what to do."""

import os
import shutil

import pytest

PROGRAM = """
    import os, resource, sys
    import headfirst

    if __name__ == "__main__":
        {}
        with headfirst.Executor(4) as pool:
            print(list(pool.map(abs, [-1, -2, -3, -4])))
            {}
"""


def with_descriptors(soft, hard):
    return PROGRAM.format(f"resource.setrlimit(resource.RLIMIT_NOFILE, ({soft}, {hard}))", "")


@pytest.mark.parametrize("limit", [8, 25, 29])
def test_too_few_descriptors_for_one_worker(script, limit):
    done = script(with_descriptors(limit, limit), check=False)
    assert f"raise ulimit -n, which is {limit}, to at least 36" in done.stderr.splitlines()[-1]


def test_too_few_descriptors_for_all_workers(script):
    done = script(with_descriptors(33, 33))
    assert done.stdout == "[1, 2, 3, 4]\n"
    assert "for 2 of its 4 workers" in done.stderr and "Traceback" not in done.stderr


def test_a_low_soft_limit_on_descriptors(script):
    done = script(with_descriptors(6, 1024), check=False)
    assert "raise ulimit -n" in done.stderr.splitlines()[-1]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become a user without processes")
def test_too_few_threads(script):
    done = script(PROGRAM.format(
        "os.setuid(54321); resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))", ""), check=False)
    assert "raise ulimit -u" in done.stderr.splitlines()[-1]


def test_a_daemons_option_comes_with_the_way_to_give_it_to_an_executor(script):
    if shutil.disk_usage("/dev/shm").total < 16 << 30:
        pytest.skip("/dev/shm is smaller than this limit, so the advice would be to enlarge that")
    done = script(PROGRAM.format("resource.setrlimit(resource.RLIMIT_AS, (16 << 30,) * 2)",
                                 "pool.client.zeros(1 << 36)"), check=False)
    advice = done.stderr.splitlines()[-1]
    assert "--max-size" in advice and "Executor(client=headfirst.serve(" in advice
