"""Every public name has a docstring that names its parameters, and whose examples are true."""

import doctest
import inspect
import re

import headfirst
import numpy as np
import pytest
from harness import ROOT


def public_objects():
    yield "headfirst", headfirst
    for name in headfirst.__all__:
        yield name, (value := getattr(headfirst, name))
        if inspect.isclass(value) and not issubclass(value, (tuple, BaseException)):
            for member in dir(value):
                found = inspect.getattr_static(value, member)
                if not member.startswith("_") and not isinstance(found, bool):
                    yield f"{name}.{member}", found


PUBLIC = dict(public_objects())
EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def parameters(value):
    """A docstring's first line may stand for the signature."""
    if shown := re.match(r"\w+\((.*)\)\n", value.__doc__):
        return re.findall(r"(\w+)(?:=\w+)?", shown[1])
    if value in (headfirst.Executor, headfirst.Simulation) or inspect.isfunction(value):
        return [name for name in inspect.signature(value).parameters if name != "self"]
    return []


def test_every_name_has_a_docstring_with_its_parameters():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []
    assert [(name, parameter) for name, value in PUBLIC.items() for parameter in parameters(value)
            if not re.search(rf"\b{parameter}\b", value.__doc__)] == []


def test_no_default_shows_as_an_address():
    for value in filter(inspect.isfunction, PUBLIC.values()):
        assert " at 0x" not in str(inspect.signature(value))


def test_the_reference_has_every_name():
    page = (ROOT / "docs/reference.md").read_text()
    names = [*PUBLIC, "DaskPlugin"][1:]
    assert [name for name in names if f'id="headfirst.{name}"' not in page] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_shows(client, name):
    names = {"headfirst": headfirst, "np": np, "client": client}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, "", 0)
    results = doctest.DocTestRunner(verbose=False).run(example)
    assert results.attempted > 0 and results.failed == 0
