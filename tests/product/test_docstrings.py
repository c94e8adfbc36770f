"""`help()` is enough: each public name lists its parameters, and has examples that run."""

import dataclasses
import doctest
import inspect
import re
from functools import cached_property, partial

import pytest
from pydantic import BaseModel

import mcsim
from mcsim.report.tables.formats import Tables

MODULES = [mcsim, mcsim.processes, mcsim.estimators, mcsim.quantile]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def docstring(item):
    """Its own, since one that it inherits describes something else."""
    return inspect.cleandoc(item.__doc__ or "")


def parameters(item):
    if inspect.isclass(item) and issubclass(item, BaseModel):
        return [field.alias or name for name, field in item.model_fields.items()]
    if dataclasses.is_dataclass(item):
        return [field.name for field in dataclasses.fields(item)]
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):  # a plain exception
        return []
    return list(inspect.signature(item).parameters)


def entries(text):
    """The names on lines such as `x, y : array` and `**keys`, in the sections that list them."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}$", text)
    names = set()
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        if title in ("Parameters", "Other Parameters", "Attributes"):
            for line in re.findall(r"(?m)^(\*{0,2}\w+(?:, \*{0,2}\w+)*)(?: : .+)?$", body):
                names.update(re.findall(r"\w+", line))
    return names


def members(cls):
    """The public methods and properties that mcsim gives a class, inherited ones too."""
    for base in (each for each in cls.__mro__ if each.__module__.startswith("mcsim.")):
        for name, member in vars(base).items():
            is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
            if is_code and (name == "__call__" or not name.startswith("_")):
                yield f"{base.__module__}.{base.__name__}.{name}", member


def with_examples():
    items = {module.__name__: module for module in MODULES} | PUBLIC | {"Tables": Tables}
    for cls in list(filter(inspect.isclass, items.values())):
        items.update(members(cls))
    return {name: docstring(item) for name, item in items.items() if ">>>" in docstring(item)}


EXAMPLES = with_examples()


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example(name):
    section = docstring(PUBLIC[name]).partition("\nExamples\n--------\n")[2]
    examples = doctest.DocTestParser().get_examples(section)
    assert any(example.want for example in examples), f"add an Examples section to {name}"


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_listed(name):
    listed = entries(docstring(PUBLIC[name]))
    assert [each for each in parameters(PUBLIC[name]) if each not in listed] == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_run(name, request, monkeypatch):
    if "mcsim.run(" in EXAMPLES[name]:  # local workers would take seconds to start
        client = request.getfixturevalue("client")
        monkeypatch.setattr(mcsim, "run", partial(mcsim.run, client=client, progress=False))
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)
