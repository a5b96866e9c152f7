"""Does what auditwheel leaves undone: `finish_wheel.py FOLDER`, on a repaired and unpacked wheel.

auditwheel gives the libraries that it copies other sonames, but leaves their symbols' names and
adds no licence notices. tests/deploy/test_wheel.py shows the need for both.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

# Under RTLD_GLOBAL, such symbols would bind to those of another copy in the process, as of grpcio.
PRIVATE_SYMBOL = re.compile("[Aa]bsl|protobuf|nghttp2")
# These are all headers, and so are compiled in.
HEADER_PACKAGES = {"libcli11-dev", "nlohmann-json3-dev", "pybind11-dev"}
PREFACE = """\
This wheel carries code from the Debian packages below, whose notices are in this folder.
`apt-get source SOURCE=VERSION` gives the source of each. pybind11 may be a later release.
The shared libraries are in headfirst.libs, and differ from Debian's in their sonames, their
search paths and the names of some symbols. scripts/package, in the source of headfirst, makes
those changes.

PACKAGE SOURCE=VERSION
"""


def output_of(*words: str | Path) -> str:
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout


def rename_private_symbols(binary: Path) -> None:
    symbols = output_of("nm", "--dynamic", "--just-symbols", "--without-symbol-versions", binary)
    if private := set(filter(PRIVATE_SYMBOL.search, symbols.split())):
        with tempfile.NamedTemporaryFile("w") as renames:
            renames.writelines(f"{name} headfirst_{name}\n" for name in private)
            renames.flush()
            output_of("patchelf", "--rename-dynamic-symbols", renames.name, binary)


def add_notices(dist_info: Path) -> None:
    """Adds each package's notice, the licences that those refer to, and a list."""
    carried = json.loads((dist_info / "sboms/auditwheel.cdx.json").read_text())["components"][1:]
    packages = sorted({component["name"] for component in carried} | HEADER_PACKAGES)
    files = {}
    for package in packages:
        path = Path("/usr/share/doc", package, "copyright")
        if not path.exists():
            sys.exit(f"{path} is missing, and the wheel must carry it: "
                     f"take it out of dpkg's path-exclude, and reinstall {package}")
        files[f"{package}.txt"] = path.read_bytes()
    named = re.findall(rb"common-licenses/([-\w.]*\w)", b"\n".join(files.values()))
    for path in Path("/usr/share/common-licenses").iterdir():
        if path.name.encode() in named:
            files[f"common-licenses/{path.name}"] = path.read_bytes()
    sources = output_of("dpkg-query", "--show", "--showformat",
                        "${Package} ${source:Package}=${source:Version}\n", *packages)
    files["README.txt"] = (PREFACE + sources).encode()
    (dist_info / "licenses/common-licenses").mkdir(parents=True)
    for name, content in files.items():
        (dist_info / "licenses" / name).write_bytes(content)


if __name__ == "__main__":
    wheel = Path(sys.argv[1])
    for file in wheel.rglob("*"):
        if file.is_file() and file.read_bytes().startswith(b"\x7fELF"):
            rename_private_symbols(file)
    add_notices(next(wheel.glob("*.dist-info")))
