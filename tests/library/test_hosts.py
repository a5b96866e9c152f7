"""The library as a guest: loaded twice, and in programs whose threads end oddly."""

import signal

import pytest
from harness import BIN, read_line, run

HOST = BIN / "library_host"


@pytest.mark.parametrize("how", ["local-plugins", "global-plugins"])
def test_two_plugins_and_their_host_each_have_a_copy(daemon, how):
    run(HOST, how, BIN / "libfirst_plugin.so", BIN / "libsecond_plugin.so", env=daemon.env,
        check=True)


@pytest.mark.parametrize("fate", [signal.SIGCONT, signal.SIGSTOP, signal.SIGKILL],
                         ids=["running", "stopped", "killed"])
def test_a_program_ends_after_pthread_exit_whatever_the_daemon_does(daemon, spawn, fate):
    host = spawn(HOST, "exit", env=daemon.env)
    assert read_line(host) == "allocated\n"
    daemon.process.send_signal(fate)
    host.stdin.close()
    assert host.wait(60) == 0


def test_cancelled_threads_neither_abort_nor_leak(daemon):
    run(HOST, "cancel", env=daemon.env, check=True)


def test_the_idle_thread_ends_and_starts_again(daemon):
    run(HOST, "idle", env=daemon.env, check=True)
