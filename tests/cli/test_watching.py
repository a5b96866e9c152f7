"""`top`, the metrics and the page."""

import base64
import http.client
import json
import re
import signal
import ssl
import urllib.error
import urllib.request

import pytest
from harness import BIN, certificate, eventually, read_line, run, tool

HOSTILE = '<script>document.title="x"</script><img src=x>"\\\n'


def get(daemon, path, method="GET", scheme="http", context=None, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}),
                                         urllib.request.HTTPSHandler(context=context))
    url = f"{scheme}://127.0.0.1:{daemon.address('HTTP').rpartition(':')[2]}{path}"
    try:
        reply = opener.open(urllib.request.Request(url, method=method, headers=headers))
    except urllib.error.HTTPError as error:
        reply = error
    return reply.status, reply.read().decode()


@pytest.fixture
def daemon(start):
    return start("--http", "127.0.0.1:0")


@pytest.fixture
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for flag in ("--headless", "--no-sandbox", "--window-size=1200,1000", "--no-proxy-server",
                 "--disable-background-networking"):
        options.add_argument(flag)
    service = webdriver.chrome.service.Service(tool("chromedriver"))
    with webdriver.Chrome(service=service, options=options) as driver:
        yield driver


@pytest.fixture
def text(browser):
    """What an element of the page says."""
    return lambda element_id: browser.find_element("id", element_id).text


def test_top_follows_the_daemon_through_a_restart(start, spawn):
    daemon = start()
    daemon.cli("alloc", "1M", "--label", "solver", check=True)
    shown = daemon.cli("top", "--count", 2, "--interval", 0.05, check=True).stdout
    assert "solver" in shown and "in all: 1 allocations" in shown and "each second: 0" in shown
    top = spawn(BIN / "headfirst", "top", "--json", "--interval", 0.05, env=daemon.env)
    assert json.loads(read_line(top))["used_blocks"] == 1
    daemon.kill()
    start().cli("alloc", 8, check=True)
    eventually(lambda: json.loads(top.stdout.readline())["used_blocks"] == 2)


def test_promtool_accepts_the_metrics(daemon):
    for pid in (1, 2):
        daemon.cli("alloc", 64, "--pid", pid, "--label", HOSTILE, check=True)
    metrics = get(daemon, "/metrics")[1]
    assert "\nheadfirst_allocations_total 2\n" in metrics and '"} 128\n' in metrics
    run(tool("promtool"), "check", "metrics", input=metrics, check=True)


def test_the_metrics_and_the_feed_show_barriers_locks_and_queues(daemon, spawn):
    for kind in ("barrier", "lock"):
        party = spawn(BIN / "party", kind, kind, env=daemon.env)
        read_line(party)
        print(file=party.stdin, flush=True)
    for _ in range(3):
        daemon.call("Put", {"pid": 1, "queue": HOSTILE})
    daemon.call("Get", {"pid": 1, "queue": HOSTILE, "job": True})
    wanted = {"barriers 1", "locks 1", "queues 1", "queued_messages 3", 'lock_held{name="lock"} 1',
              'barrier_parties{name="barrier"} 3', 'waiters{kind="barrier",name="barrier"} 1'}
    eventually(lambda: {"headfirst_" + line for line in wanted}
               <= set(get(daemon, "/metrics")[1].splitlines()))
    metrics = get(daemon, "/metrics")[1]
    assert re.findall(r'\nheadfirst_queue_(\w+){name="<script>.*"} (\d)', metrics) == [
        ("messages", "2"), ("jobs", "1")]
    queue, barrier, lock = json.loads(get(daemon, "/state")[1])["names"]
    assert (queue["messages"], len(barrier["waiters"]), lock["holder"]["pid"]) == (2, 1, party.pid)

    read_line(spawn(BIN / "party", "locks", 2100, env=daemon.env))
    offset = daemon.json("alloc", 8, "--pid", 1)["offset"]
    daemon.call("Publish", {"pid": 1, "offset": offset, "name": "z"})
    shown = json.loads(get(daemon, "/state")[1])["names"]
    assert len(shown) == 51 and shown[-1]["name"] == "z"
    run(tool("promtool"), "check", "metrics", input=metrics, check=True)


def test_http_is_read_only_and_guarded_as_grpc_is(start, shm):
    exposed = run(BIN / "headfirstd", "--dir", shm / "dir", "--http", "0.0.0.0:0")
    assert exposed.returncode == 1 and "--token-file" in exposed.stderr
    daemon = start("--http", "127.0.0.1:0")
    assert get(daemon, "/", "POST")[0] == 405
    assert get(daemon, "/", Host="rebound.example")[0] == 403
    assert get(daemon, "/state?from=x")[0] == 400
    assert get(daemon, "/state?from=99999999999&to=0")[0] == 200
    assert daemon.stop() == 0

    (shm / "token").write_text("sesame")
    cert, key = certificate(shm)
    daemon = start("--http", "127.0.0.1:0", "--token-file", shm / "token",
                   "--tls-cert", cert, "--tls-key", key)
    tls = {"scheme": "https", "context": ssl.create_default_context(cafile=cert)}
    basic = "Basic " + base64.b64encode(b"anyone:sesame").decode()
    for path in ("/", "/state", "/metrics"):
        assert [get(daemon, path, Authorization=value, **tls)[0]
                for value in ("", "Bearer wrong", "Bearer sesame", basic)] == [401, 401, 200, 200]


def test_allowed_hosts_keep_the_check_of_the_host_beyond_loopback(start):
    flags = ("--http", "0.0.0.0:0", "--no-auth")
    daemon = start(*flags)
    assert get(daemon, "/metrics", Host="node7.cluster.example")[0] == 200
    daemon.stop()
    daemon = start(*flags, "--allowed-hosts", "daemon, Node7.cluster.example")
    for host in ("daemon:8080", "node7.cluster.example.", "localhost", "10.0.0.7:80", "[::1]:80"):
        assert get(daemon, "/metrics", Host=host)[0] == 200
    for host in ("rebound.example", "daemon.rebound.example", "127.0.0.1.rebound.example:80"):
        status, text = get(daemon, "/state", Host=host)
        assert status == 403 and "--allowed-hosts" in text


def test_one_connection_serves_many_requests(daemon):
    connection = http.client.HTTPConnection(daemon.address("HTTP"), timeout=30)
    connection.connect()
    first = connection.sock
    for method, path, body, status in [("GET", "/", None, 200), ("HEAD", "/metrics", None, 200),
                                       ("GET", "/none", None, 404), ("GET", "/state", "x", 200)]:
        connection.request(method, path, body)
        reply = connection.getresponse()
        reply.read()
        assert (reply.status, connection.sock) == (status, first)


def leave_a_message(daemon, spawn):
    """Gives the process at the second end of a pipe, whose first has sent something and died."""
    def join():
        party = spawn(BIN / "party", "pipe", "edge", env=daemon.env)
        read_line(party)
        return party

    first, second = join(), join()
    print(file=first.stdin, flush=True)
    read_line(first)
    first.kill()
    return second


def test_the_metrics_show_pipes(daemon, spawn):
    leave_a_message(daemon, spawn)
    eventually(lambda: set(re.findall(r"\nheadfirst_(pipe.*)", get(daemon, "/metrics")[1])) == {
        "pipes 1",
        'pipe_unread_bytes{end="0",name="edge"} 16', 'pipe_unread_bytes{end="1",name="edge"} 0',
        'pipe_end_gone{end="0",name="edge"} 1', 'pipe_end_gone{end="1",name="edge"} 0'})
    assert 'name="edge"' not in re.sub("headfirst_pipe.*", "", get(daemon, "/metrics")[1])


def test_the_page_shows_pipes(daemon, spawn, browser, text):
    second = leave_a_message(daemon, spawn)
    browser.get(f"http://{daemon.address('HTTP')}/")
    eventually(lambda: re.search(rf"owner \d+ \(gone\) sent 16 unread bytes, {second.pid} party",
                                 text("names")))


def test_the_page_shows_who_is_missing_at_a_barrier(daemon, spawn, browser, text):
    ranks = [spawn(BIN / "waves", 2_000_000_000,
                   env={**daemon.env, "HEADFIRST_RANK": rank, "HEADFIRST_RANKS": "2"})
             for rank in "01"]
    eventually(lambda: any(name["rounds"] for name in daemon.json("names")["names"]))
    ranks[1].send_signal(signal.SIGSTOP)
    browser.get(f"http://{daemon.address('HTTP')}/")
    eventually(lambda: f"missing {ranks[1].pid} waves rank 1" in text("names"))
    eventually(lambda: re.search(r"rank 0 .* MiB waits at", text("owners"))
               and re.search(r"rank 1 .* MiB stopped, missing at", text("owners")))


def test_the_pages_feed_stays_small_with_many_blocks(daemon):
    for _ in range(8):
        daemon.call("Batch", {"pid": 1, "sizes": [8] * 62_500})
    assert len(get(daemon, "/state")[1]) < 300_000
    close_up = json.loads(get(daemon, "/state?from=16000008&to=16048008")[1])["map"]
    assert len(close_up["blocks"]) in (2000, 2001)


def test_the_page_follows_allocations_and_labels_stay_text(daemon, browser, text):
    from selenium.webdriver import ActionChains

    browser.get(f"http://{daemon.address('HTTP')}/")
    eventually(lambda: text("blocks") == "0")
    offset = daemon.json("alloc", "15M", "--pid", 42, "--label", HOSTILE)["offset"]
    eventually(lambda: text("blocks") == "1" and "<script>" in text("owners"))
    ActionChains(browser).move_to_element(browser.find_element("id", "map")).click().perform()
    eventually(lambda: "15,728,640 bytes" in text("tip") and "pid 42 <script>" in text("tip"))
    eventually(lambda: text("out") == "Zoom out")
    daemon.call("Put", {"pid": 42, "queue": HOSTILE})
    eventually(lambda: "<script>" in text("names") and "messages 1, jobs 0" in text("names"))
    assert browser.title == "headfirst" and not browser.find_elements("tag name", "img")
    daemon.cli("unpublish", HOSTILE, check=True)
    daemon.cli("free", offset, "--pid", 42, check=True)
    eventually(lambda: text("blocks") == "0" and text("owners") == text("names") == "")


def test_the_page_shows_the_blocks_of_a_vast_region_and_zooms_to_them(start, browser, text):
    from selenium.webdriver import ActionChains

    daemon = start("--http", "127.0.0.1:0", "--size", "auto", "--max-size", "64G")
    first, last = (daemon.json("alloc", size, "--pid", 42)["offset"] for size in ("1M", "9M"))
    assert last - first > 60 << 30
    browser.get(f"http://{daemon.address('HTTP')}/")
    eventually(lambda: text("resident") == "10 MiB" and "free space left out" in text("range"))
    ActionChains(browser).move_to_element(browser.find_element("id", "map")).click().perform()
    eventually(lambda: text("out") == "Zoom out" and "left out" not in text("range"))
    assert "9,437,184 bytes" in text("tip")
