"""`headfirst run` at an interactive shell."""

import os
import pty
import re
import select
import subprocess

import pytest
from harness import BIN, eventually, tool
from launching import is_gone, ranks_of, state

CTRL_C, CTRL_Z = "\x03", "\x1a"


class Shell:
    def __init__(self, folder):
        self.terminal, theirs = pty.openpty()
        self.unread = ""
        self.process = subprocess.Popen(
            ["setsid", "--ctty", "env", "--default-signal", "bash", "--norc", "-bi"], cwd=folder,
            stdin=theirs, stdout=theirs, stderr=theirs,
            env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "PS1": "ready> ",
                 "TERM": "dumb", "HISTFILE": "/dev/null"})
        os.close(theirs)
        self.expect("ready> ")

    def type(self, text, until=""):
        os.write(self.terminal, text.encode())
        return self.expect(until)

    def expect(self, pattern):
        while not (match := re.search(pattern, self.unread, re.S)):
            assert select.select([self.terminal], [], [], 60)[0], self.unread
            self.unread += os.read(self.terminal, 4096).decode()
        seen, self.unread = self.unread[:match.end()], self.unread[match.end():]
        return seen


@pytest.fixture
def shell(shm):
    shell = Shell(shm)
    yield shell
    os.close(shell.terminal)
    shell.process.wait(30)
    eventually(lambda: is_gone(shm / "job"))


@pytest.fixture
def launch(shm):
    return f"headfirst run --dir {shm}/job"


def test_rank_0_reads_the_terminal_and_ctrl_c_ends_the_job(shell, launch):
    shell.type(f"{launch} -n 2 --restarts 3 -- sh -c 'read x; echo got-$x; exec sleep 300'\n")
    shell.type("this\n", until="got-this")
    assert "attempt" not in shell.type(CTRL_C, until="ready> ")
    shell.type("echo status-$?\n", until="status-130")


def test_each_rank_gets_ctrl_c_once(shm, shell, launch):
    (shm / "rank").write_text("""trap 'echo >> count' INT; trap 'exit 0' USR1
echo up-$HEADFIRST_RANK; while :; do sleep 0.01; done""")
    shell.type(f"{launch} -n 2 -- sh rank\n", until=r"up-\d.*up-\d")
    shell.type(CTRL_C)
    eventually(lambda: (shm / "count").exists() and len((shm / "count").read_text()) >= 2)
    shell.type(CTRL_Z, until="Stopped")
    shell.type("kill -USR1 %1; fg\n", until="sh rank.*ready> ")
    assert (shm / "count").read_text() == "\n\n"


@pytest.mark.parametrize("ranks, reader", [(1, ""), (2, ""), (2, "| cat")])
def test_a_prompt_shows_and_rank_0_can_open_the_terminal(shm, shell, launch, ranks, reader):
    (shm / "rank").write_text(
        "[ $HEADFIRST_RANK != 0 ] || { printf 'name? '; read x < /dev/tty; echo hello-$x; }")
    shell.type(f"{launch} -n {ranks} -- sh rank {reader}\n", until=r"name\? ")
    shell.type("you\n", until="hello-you")


def test_ctrl_z_stops_every_rank_and_a_job_in_the_background_takes_no_input(shm, shell, launch):
    (shm / "rank").write_text(
        "echo up-$HEADFIRST_RANK; [ $HEADFIRST_RANK = 0 ] && exec sed s/^/got-/; exec sleep 300")
    shell.type(f"{launch} -n 2 -- sh rank\n", until=r"up-\d.*up-\d")
    ranks = ranks_of(shm / "job", 1)
    shell.type(CTRL_Z, until="Stopped")
    eventually(lambda: [state(pid) for pid in ranks] == ["T", "T"])
    shell.type("bg\n", until="Stopped")
    shell.type("echo shell-$((1 + 1))\n", until="shell-2")
    eventually(lambda: [state(pid) for pid in ranks] == ["T", "T"])
    shell.type("fg\n", until="sh rank")
    shell.type("this\n", until="got-this")
    eventually(lambda: state(ranks[1]) != "T")


def test_a_job_that_starts_in_the_background_gets_no_input(shell, launch):
    shell.type(f"{launch} -- sh -c 'echo read-$(wc -c)' &\n", until="read-0")


def test_a_rank_that_is_ended_does_not_leave_the_terminal_without_echo(shell, launch):
    shell.type(f"{launch} -- sh -c 'stty -echo -icanon; kill -9 $$'; stty -a\n",
               until=r"signal 9.* icanon .* echo ")


def test_gdb_keeps_ctrl_c(shell, launch):
    shell.type(f"{launch} --grace 0 -- {tool('gdb')} -q --args sh -c "
               "'echo started-$((1 + 1)); while :; do :; done'\n", until=r"\(gdb\) ")
    shell.type(CTRL_C, until=r"Quit.*\(gdb\) ")
    shell.type("run\n", until="started-2")
    shell.type(CTRL_C, until=r"received signal SIGINT.*\(gdb\) ")
    shell.type("print 6 * 7\n", until="= 42")
    shell.type("quit\n", until="y or n")
    shell.type("y\n", until="ready> ")
    shell.type("echo status-$?\n", until="status-0")
