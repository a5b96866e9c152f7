"""The wheel that carries its libraries, in containers that have nothing of the build."""

import contextlib
import platform
import re
import shutil
import sys
import zipfile

import pytest
from harness import BUILD, ROOT, run

pytestmark = pytest.mark.slow

RUNTIMES = {"libc", "libgcc_s", "libm", "libstdc++", "libz"}
RANK = "import headfirst; print(headfirst.connect().zeros(3).sum())"
BESIDE_GRPCIO = """
import ctypes, importlib, os, sys
import numpy
sys.setdlopenflags(os.RTLD_NOW | getattr(os, sys.argv[1]))
for name in sys.argv[2:]:
    importlib.import_module(name)
    if name == "grpc":  # Debian's grpcio need not load these itself.
        ctypes.CDLL("libgrpc++.so.1.51", sys.getdlopenflags())
        ctypes.CDLL("libnghttp2.so.14", sys.getdlopenflags())
import grpc, headfirst
with headfirst.serve() as client:
    assert client.zeros(3).sum() == 0
    channel = grpc.insecure_channel(f"unix:{os.environ['HEADFIRST_DIR']}/socket")
    assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=60) == b"\\x08\\x01"
"""


@pytest.fixture(scope="module", params=[12, 13])
def debian(request):
    return request.param


@pytest.fixture(scope="module")
def base(base_image, debian):
    return base_image(debian)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, base, debian, in_clean_clone):
    """Made here if this is that Debian, and else in a container, from what is committed."""
    folder = tmp_path_factory.mktemp("wheel")
    system = platform.freedesktop_os_release()
    if (system["ID"], system.get("VERSION_ID")) == ("debian", str(debian)):
        made = run(ROOT / "scripts/package", "wheel", check=True, timeout=1800).stdout
        shutil.copy(ROOT / made.strip(), folder)
    else:
        in_clean_clone(base, "cp $(scripts/package wheel) /out", "-v", f"{folder}:/out")
    program = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[-1]
    (folder / "readme.py").write_text(program)
    (folder / "beside.py").write_text(BESIDE_GRPCIO)
    folder.chmod(0o755)
    return next(folder.glob("*.whl"))


@contextlib.contextmanager
def container(base, wheel, packages=""):
    """Gives a function that runs a script in it. The wheel is installed in /venv."""
    name = run("docker", "run", "--detach", "--rm", "--init", "--network=host", "-v",
               f"{wheel.parent}:/user:ro", base, "sleep", 3000, check=True).stdout.strip()

    def shell(script):
        return run("docker", "exec", name, "bash", "-ec", script, check=True, timeout=900).stdout

    try:
        shell(f"""
            apt-get update -qq
            apt-get install -y -qq --no-install-recommends python3-cloudpickle python3-numpy \\
                python3-pip python3-venv {packages}
            python3 -m venv --system-site-packages --without-pip /venv
            /venv/bin/python -m pip install --no-index /user/*.whl""")
        yield shell
    finally:
        run("docker", "rm", "--force", name)


@pytest.fixture(scope="module")
def clean(base, wheel):
    with container(base, wheel) as shell:
        yield shell


@pytest.fixture(scope="module")
def with_grpcio(base, wheel):
    with container(base, wheel, "python3-grpcio 'libgrpc++1.51*' libnghttp2-14") as shell:
        yield shell


def test_its_tag(wheel, debian):
    tags = {12: "cp311-cp311-manylinux_2_35", 13: "cp313-cp313-manylinux_2_39"}
    assert wheel.name.endswith(f"-{tags[debian]}_{platform.machine()}.whl")


def test_it_has_the_notices_of_what_it_carries(wheel):
    with zipfile.ZipFile(wheel) as archive:
        notices = {name.partition("/licenses/")[2]: archive.read(name).decode()
                   for name in archive.namelist() if "/licenses/" in name}
    for start in ("libabsl", "libgrpc", "libmicrohttpd", "libprotobuf", "libssl", "pybind11"):
        name = next(name for name in notices if name.startswith(start))
        assert "copyright" in notices[name].lower()
        assert f"\n{name.removesuffix('.txt')} " in notices["README.txt"]
    assert "Version 2.0, January 2004" in notices["common-licenses/Apache-2.0"]


def test_it_takes_only_the_runtimes_from_the_system(clean):
    listing = clean("ldd /venv/lib/*/site-packages/headfirst/{_core*.so,headfirst,headfirstd}")
    assert set(re.findall(r"(\S+)\.so\S* => (?!/venv/)", listing)) == RUNTIMES


def test_the_readmes_program_runs(clean, wheel):
    from_checkout = run(sys.executable, wheel.with_name("readme.py"), check=True,
                        env={"PYTHONPATH": str(BUILD / "python")}).stdout
    assert clean("/venv/bin/python /user/readme.py") == from_checkout != ""


@pytest.mark.parametrize("install", [
    "PATH=/venv/bin:$PATH",
    "export HOME=$(mktemp -d); $pip --user; PATH=$HOME/.local/bin:$PATH",
    "export PYTHONPATH=$(mktemp -d); $pip --target $PYTHONPATH; PATH=$PYTHONPATH/bin:$PATH",
    "$pip; trap 'pip uninstall -qy --break-system-packages headfirst' EXIT",
], ids=["venv", "user", "target", "system"])
def test_the_commands_run(clean, install):
    output = clean(f"""
        pip="pip install -q --no-index --no-deps --break-system-packages /user/*.whl"
        {install}
        headfirstd --version
        headfirst run -n 2 -- python3 -uc '{RANK}'""")
    assert output.startswith("headfirstd 0.") and output.count("0.0") == 2


@pytest.mark.parametrize("order", ["grpc headfirst", "headfirst grpc"])
@pytest.mark.parametrize("scope", ["RTLD_LOCAL", "RTLD_GLOBAL"])
def test_it_loads_beside_grpcio(with_grpcio, scope, order):
    """Two copies of one version might work though mixed, so the loader's log is checked too."""
    log = with_grpcio(f"""
        cd $(mktemp -d)
        LD_DEBUG=bindings LD_DEBUG_OUTPUT=log /venv/bin/python /user/beside.py {scope} {order}
        grep -h headfirst log.*""")
    bindings = re.findall(r"binding file (\S+) .* to (\S+) .*symbol `(\w+)'", log)
    assert any("_core" in user and "absl" in owner for user, owner, _ in bindings)
    assert not [symbol for user, owner, symbol in bindings
                if user.startswith("/venv/lib") != owner.startswith("/venv/lib")
                and re.search("(?i)absl|google|grpc|http2|headfirst", symbol)]
