"""The docs' commands, run as they stand."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from harness import BIN, BUILD, ROOT, run, tool


def run_python(path, launcher=()):
    if not (BUILD / "python").exists():
        pytest.skip("this build has no Python package")
    return run(*launcher, sys.executable, path, check=True,
               env={"PYTHONPATH": BUILD / "python", "PATH": str(BIN)}).stdout


@pytest.mark.parametrize("program", ["grpcurl", "ghz"])
def test_the_grpcurl_page(start, program):
    daemon = start("--listen", "127.0.0.1:0")
    page = (ROOT / "docs/grpcurl.md").read_text().replace("127.0.0.1:50051", daemon.address())
    blocks = re.findall(r"```sh\n(.*?)```", page, re.S)
    lines = "".join(block for block in blocks
                    if block.startswith("ghz") == (program == "ghz")).splitlines()
    path = [Path(tool(program)).parent, BIN, "/usr/bin", "/bin"]
    outputs = run("bash", "-ec", "\necho =====\n".join(lines), check=True,
                  env={**daemon.env, "PATH": ":".join(map(str, path))}).stdout.split("=====")
    for line, output in zip(lines, outputs, strict=True):
        assert line.partition("  # ")[2] in output, line


def test_the_grpcurl_page_shows_every_call():
    page = (ROOT / "docs/grpcurl.md").read_text()
    proto = (ROOT / "proto/headfirst/v1/allocator.proto").read_text()
    assert set(re.findall(r"rpc (\w+)", proto)) == set(re.findall(r"call (\w+) +'", page))


def test_the_tutorials_programs_print_what_it_shows(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    programs = re.findall(r"```python\n(# (\S+)\n.*?)```\n"
                          r"(?:\n```sh\n([^\n]*) python3 \2\n```\n)?"
                          r"(?:\n```text\n(.*?)```)?", page, re.S)
    assert len(programs) == page.count("```python") == 4
    for code, name, launcher, shown in programs:
        (tmp_path / name).write_text(code)
        assert run_python(tmp_path / name, launcher.split()) == shown, name


def test_the_readmes_programs_print_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "README.md").read_text()
    launcher = re.search(r"`(headfirst run .*) python3 grow.py`", page)[1].split()
    for code, words in zip(re.findall(r"```python\n(.*?)```", page, re.S), [launcher, ()],
                           strict=True):
        (tmp_path / "first.py").write_text(code)
        shown = re.search(r"print.*# (.*)", code)[1]
        assert run_python(tmp_path / "first.py", words).strip() == shown


@pytest.mark.parametrize("page", ["executor.md", "python.md"])
def test_a_guides_programs_print_what_it_says(daemon, tmp_path, page):
    programs = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    assert len(programs) == 2
    for code in programs:
        (tmp_path / "example.py").write_text(code)
        launcher = ["/usr/bin/env", f"HEADFIRST_DIR={daemon.dir}"]
        shown = re.search(r"print.*# (.*)", code)[1]
        assert run_python(tmp_path / "example.py", launcher).strip() == shown


def test_the_simulation_pages_program_passes_its_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/simulation.md").read_text()
    (tmp_path / "walk.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    first, check = re.findall(r"^(headfirst run .*) python3 walk.py", page, re.M)
    for launcher in first, check:
        run_python("walk.py", launcher.split())
    assert (tmp_path / "spread.txt").read_text().count("\n") == 2000


def test_the_fortran_simulation_passes_the_check(tmp_path):
    if not (BIN / "diffusion").exists():
        pytest.skip("this build has no Fortran")
    run(BIN / "headfirst", "run", "--check-restart", BIN / "diffusion", cwd=tmp_path, check=True)


def test_the_readmes_grpcurl_lines(start):
    address = start("--listen", "127.0.0.1:0").address()
    lines = re.findall(r"^grpcurl (.*)", (ROOT / "README.md").read_text(), re.M)
    assert len(lines) == 2
    for line in lines:
        words = shlex.split(line.replace("127.0.0.1:50051", address))
        assert '"pid": 1234' in run(tool("grpcurl"), *words, check=True).stdout


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w-]", "", text.lower().replace(" ", "-")) for text in headings]
            anchors += re.findall(r'<a id="(.*?)"', target.read_text()) if anchor else []
            assert anchor in anchors, f"{page.name}: {path}#{anchor}"
