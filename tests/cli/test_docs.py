"""The docs' commands, run as they stand."""

import re
from pathlib import Path

from harness import BIN, ROOT, run, tool


def test_the_grpcurl_page(start):
    daemon = start("--listen", "127.0.0.1:0")
    page = (ROOT / "docs/grpcurl.md").read_text().replace("127.0.0.1:50051", daemon.address())
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).splitlines()
    path = [Path(tool("grpcurl")).parent, Path(tool("ghz")).parent, BIN, "/usr/bin", "/bin"]
    outputs = run("bash", "-ec", "\necho =====\n".join(lines), check=True,
                  env={**daemon.env, "PATH": ":".join(map(str, path))}).stdout.split("=====")
    for line, output in zip(lines, outputs, strict=True):
        assert line.partition("  # ")[2] in output, line

    proto = (ROOT / "proto/headfirst/v1/allocator.proto").read_text()
    assert set(re.findall(r"rpc (\w+)", proto)) == set(re.findall(r"call (\w+) +'", page))


def test_every_link_leads_to_a_file():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
