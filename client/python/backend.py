"""Builds the wheel with CMake, and the source distribution (PEP 517).

It needs no package from an index, so it works wherever the C++ parts build, offline too.
"""

import base64
import hashlib
import io
import os
import re
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
VERSION = re.findall(r"project\(headfirst VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())[0]
# What the wheel is built from, as patterns below the root.
SOURCES = ("CMakeLists.txt", "README.md", "scripts/install-deps", "client/**/*", "cmake/**/*",
           "core/**/*", "proto/**/*", "server/**/*")
METADATA = f"""\
Metadata-Version: 2.2
Name: headfirst
Version: {VERSION}
Summary: NumPy arrays in shared memory that no process can take down
Requires-Python: >=3.10
Requires-Dist: numpy>=1.22
Requires-Dist: cloudpickle>=2
"""


def compile_into(build: Path) -> None:
    for words in (["-S", ROOT, "-B", build, "-G", "Ninja", "-DHEADFIRST_BUILD_PYTHON=ON",
                   "-DHEADFIRST_BUILD_C=OFF", f"-DPython_EXECUTABLE={sys.executable}"],
                  ["--build", build, "--parallel", os.cpu_count() or 1,
                   "--target", "_core", "headfirst", "headfirstd"]):
        try:
            subprocess.run(["cmake", *map(str, words)], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"headfirst did not build: {error}\nOn Debian, run "
                     "`scripts/install-deps build python` from its source first.")


def pack(build: Path, wheel_directory: Path) -> str:
    python = "cp{}{}".format(*sys.version_info)
    tag = f"{python}-{python}-{re.sub('[-.]', '_', sysconfig.get_platform())}"
    info = f"headfirst-{VERSION}.dist-info"
    package = build / "python/headfirst"
    files = {f"headfirst/{path.relative_to(package)}": path.read_bytes()
             for path in (*package.iterdir(), *package.glob("_*/*.py"))
             if path.is_file()}
    for name in ("headfirst", "headfirstd"):
        files[f"headfirst-{VERSION}.data/scripts/{name}"] = (build / "bin" / name).read_bytes()
    files[f"{info}/METADATA"] = METADATA.encode()
    files[f"{info}/WHEEL"] = f"Wheel-Version: 1.0\nRoot-Is-Purelib: false\nTag: {tag}\n".encode()
    record = ""
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
        record += f"{name},sha256={digest},{len(content)}\n"
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()

    path = wheel_directory / f"headfirst-{VERSION}-{tag}.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o100755 if content.startswith(b"\x7fELF") else 0o100644) << 16
            wheel.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return path.name


def build_wheel(wheel_directory: str, config_settings: dict[str, str] | None = None,
                metadata_directory: str | None = None) -> str:
    """The setting `build-dir` names a build directory to keep and reuse."""
    with tempfile.TemporaryDirectory() as scratch:
        build = Path((config_settings or {}).get("build-dir", scratch)).resolve()
        compile_into(build)
        return pack(build, Path(wheel_directory))


def build_sdist(sdist_directory: str, config_settings: dict[str, str] | None = None) -> str:
    """The C++ parts are above this folder, so the archive has the repository's layout."""
    paths = sorted(path for pattern in SOURCES for path in ROOT.glob(pattern))
    files = {str(path.relative_to(ROOT)): path.read_bytes() for path in paths
             if path.is_file() and path.suffix not in (".pyc", ".whl", ".gz")}
    settings = files["client/python/pyproject.toml"]
    files["pyproject.toml"] = settings.replace(b'["."]', b'["client/python"]')
    files["PKG-INFO"] = METADATA.encode()
    time = int(os.environ.get("SOURCE_DATE_EPOCH", max(path.stat().st_mtime for path in paths)))

    name = f"headfirst-{VERSION}"
    with tarfile.open(Path(sdist_directory, f"{name}.tar.gz"), "w:gz") as archive:
        for path, content in files.items():
            entry = tarfile.TarInfo(f"{name}/{path}")
            entry.size, entry.mtime = len(content), time
            entry.mode = 0o755 if content.startswith(b"#!") else 0o644
            archive.addfile(entry, io.BytesIO(content))
    return f"{name}.tar.gz"
