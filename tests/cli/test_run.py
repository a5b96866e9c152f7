"""`headfirst run`: what the ranks get, what starts again, and what it exits with."""

import json
import os
import signal

import pytest
from harness import BIN, eventually, read_line, run
from launching import RUN, daemons_of, is_gone, python


def test_each_rank_knows_its_place_and_nothing_is_left():
    script = "echo $HEADFIRST_RANK $HEADFIRST_RANKS $HEADFIRST_ATTEMPT $HEADFIRST_DIR"
    done = run(*RUN, "-n", 3, "--", "sh", "-c", script, check=True)
    lines = sorted(line.split() for line in done.stdout.splitlines())
    directory = lines[0][3]
    assert lines == [[rank, "3", "1", directory] for rank in "012"]
    assert done.stderr == "" and is_gone(directory)


def test_options_after_the_program_are_its_own():
    assert run(*RUN, "-n2", "echo", "x", "-n", "--", "--help").stdout == "x -n -- --help\n" * 2


def test_other_options_go_to_the_daemon_and_variables_do_not():
    def size(*options):
        done = run(*RUN, *options, "--", BIN / "headfirst", "stats", "--json", check=True,
                   env={**os.environ, "HEADFIRST_SIZE": "1M", "HEADFIRST_DIR": "/nowhere"})
        return json.loads(done.stdout)["region_bytes"]

    assert size("--size", "2M", "-n", 1) == 2 << 20
    assert size() > 16 << 20


@pytest.mark.parametrize("words, status, message", [
    (["-n", 0, "--", "true"], 2, "--ranks: Value 0 not in range"),
    (["-n", 2], 2, "no program"),
    (["--size", "1M", "true"], 2, "after --"),
    (["--restart", 3, "--", "true"], 2, "goes to headfirstd"),
    (["--size", "0", "--", "true"], 1, "the daemon cannot start"),
    (["--restarts", 3, "--", "no-such-solver"], 127, "not on the PATH"),
    (["--", "/etc/passwd"], 126, "(Permission denied): `chmod +x` it"),
    (["-np", 3, "sh", "-c", "exit $HEADFIRST_RANKS"], 3, "exited with status 3"),
    (["-n", 2, "--", "sh", "-c", "exit 7"], 7, "exited with status 7"),
    (["--restarts", 2, "--", "sh", "-c", "kill -SEGV $$"], 139, "giving up after 3 attempts"),
])
def test_a_mistake_or_failure_gets_its_message_and_status(shm, words, status, message):
    done = run(*RUN, "--dir", shm / "job", *words)
    assert done.returncode == status and message in done.stderr, done.stderr
    assert is_gone(shm / "job")


def test_a_directory_that_is_in_use_is_left_alone(daemon):
    done = run(*RUN, "--dir", daemon.dir, "true")
    assert done.returncode == 1 and "not empty" in done.stderr
    assert daemon.cli("health").returncode == 0


def test_only_rank_0_gets_the_input_and_a_file_is_read_anew(tmp_path):
    (tmp_path / "input").write_text("text")
    script = "who=$HEADFIRST_ATTEMPT$HEADFIRST_RANK; echo $who$(cat); [ $who != 10 ]"
    with (tmp_path / "input").open() as file:
        done = run(*RUN, "-n", 2, "--restarts", 1, "sh", "-c", script, stdin=file, check=True)
    assert set(done.stdout.split()) - {"11"} == {"10text", "20text", "21"}


def test_it_runs_with_its_standard_streams_closed():
    done = run("sh", "-c", 'exec "$@" <&- >&- 2>&-', "-", *RUN, "sh", "-c", "exit 5")
    assert done.returncode == 5


@pytest.mark.parametrize("waiting", ["barrier.wait()", "pipe.recv()"])
def test_it_names_the_rank_that_failed_and_not_one_that_heard_of_it(waiting):
    done = run(*RUN, "-n", 2, *python(f"""
barrier, pipe, pids = client.barrier("b", 2), client.pipe("p"), client.open_or_create("i", 2, int)
pids[rank] = os.getpid()
pipe.send(0), pipe.recv(), barrier.wait()
if rank == 0:
    {waiting}
hearer = f"/proc/{{pids[0]}}"
pipe.close(), barrier.close()
while os.path.exists(hearer):
    time.sleep(0.001)
os._exit(9)"""))
    assert done.returncode == 9 and "headfirst run: rank 1 " in done.stderr, done.stderr


def test_a_rank_that_leaves_early_fails_those_who_need_it():
    done = run(*RUN, "-n", 2, *python("""
barrier = client.barrier("b", 2)
for _ in range(1 + rank):
    barrier.wait()"""))
    assert done.returncode == 1 and "a peer was gone" in done.stderr


@pytest.mark.parametrize("ranks, given, expected", [
    (1, {}, "//"), (64, {}, "1/1/1"), (2, {"OMP_NUM_THREADS": "5"}, "5//"),
    (64, {"MKL_NUM_THREADS": "3"}, "1/1/3")])
def test_several_ranks_share_the_cores_unless_the_user_has_chosen(ranks, given, expected):
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:64]))
    done = run("taskset", "-c", cores, *RUN, "-n", ranks, "sh", "-c",
               "echo $OMP_NUM_THREADS/$OPENBLAS_NUM_THREADS/$MKL_NUM_THREADS",
               env={"PATH": os.defpath, **given}, check=True)
    assert set(done.stdout.split()) == {expected}


def test_nothing_starts_again_once_the_output_has_no_reader():
    done = run("sh", "-c", '"$@" | head -1', "-", *RUN, "--restarts", 5, "yes")
    assert done.stdout == "y\n" and "attempt" not in done.stderr


def test_a_rank_can_connect_while_the_daemon_is_replaced():
    run(*RUN, *python("""
import socket, struct
with socket.socket(socket.AF_UNIX) as peer:
    peer.connect(f"{client.dir}/socket")
    daemon, = struct.unpack("i", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 4))
os.kill(daemon, signal.SIGKILL)
while os.path.exists(f"/proc/{daemon}"):
    pass
headfirst.connect().zeros(1)"""), check=True)


def test_what_stays_and_what_begins_anew():
    done = run(*RUN, "--restarts", 1, *python("""
array, queue, lock = client.open_or_create("a", 1, int), client.queue("q"), client.lock("l")
barrier, pipe = client.barrier("b", attempt), client.pipe("p")
if attempt == 1:
    array[0] = 5
    queue.put("message"), pipe.send("stale"), barrier.abort(), lock.acquire()
    signal.raise_signal(signal.SIGKILL)
print(array[0], queue.get(timeout=10), barrier.parties, barrier.broken, pipe.poll())
try:
    lock.acquire()
except headfirst.PeerDied:
    print("marked")"""), check=True)
    assert done.stdout == "5 message 2 False False\nmarked\n"


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_the_ranks_go_on_when_the_daemon_is_killed(shm, spawn, how):
    job = spawn(*RUN, "--dir", shm / "job", "--fresh", "--", *python("""
client.open_or_create("a", 1, int)[0] = 5
print("made")
input()
print(client.open("a")[0])"""))
    assert read_line(job) == "made\n"
    first, = daemons_of(shm / "job")
    os.kill(first, how)
    eventually(lambda: daemons_of(shm / "job") not in ([], [first]))
    assert job.communicate("\n", timeout=60)[0] == "5\n" and job.returncode == 0


def test_it_finds_a_place_when_dev_shm_is_read_only(tmp_path):
    script = 'mount -t tmpfs -o ro none /dev/shm && exec "$@"'
    if run("unshare", "-m", "sh", "-c", script, "-", "true").returncode:
        pytest.skip("mounting a tmpfs is not allowed here")
    done = run("unshare", "-m", "sh", "-c", script, "-", *RUN, *python("""
with headfirst.serve() as inner:
    print(client.dir.parent, inner.dir.parent)"""), env={**os.environ, "TMPDIR": tmp_path})
    assert done.stdout.split() == [str(tmp_path)] * 2, done.stderr


def test_dev_shm_is_the_only_place_that_must_be_writable():
    script = 'for path in /tmp /var/tmp; do mount -o bind,ro $path $path; done; cd /proc; exec "$@"'
    if run("unshare", "-m", "sh", "-ec", script, "-", "true").returncode:
        pytest.skip("mounting is not allowed here")
    done = run("unshare", "-m", "sh", "-ec", script, "-", *RUN, *python("""
with headfirst.serve(), headfirst.Executor(1) as pool:
    print(pool.submit(sum, pool.client.array([1, 2])).result())"""), env={"PATH": os.defpath})
    assert done.stdout == "3\n", done.stderr
