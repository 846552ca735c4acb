"""What is exported has a whole numpydoc docstring, its example runs, and `help()` shows a plain signature."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
from pathlib import Path

import pytest

import oprisk

NumpyDocString = pytest.importorskip("numpydoc.docscrape").NumpyDocString
STAGES = [
    importlib.import_module(f"oprisk.{module.name}")
    for module in pkgutil.iter_modules(oprisk.__path__)
    if not module.name.startswith("_")
]
EXPORTED = {
    f"{stage.__name__.removeprefix('oprisk.')}.{name}": getattr(stage, name)
    for stage in STAGES
    for name in getattr(stage, "__all__", ())
    if callable(getattr(stage, name))
}
# The rest are records that a result holds, such as one row of a ranking.
NAMED = {
    label
    for label, value in EXPORTED.items()
    if label.split(".")[0] in oprisk.__all__ or getattr(oprisk, value.__name__, None) is value
}


def parsed(value):
    return NumpyDocString(inspect.cleandoc(value.__doc__ or ""))


def described(doc, *sections):
    entries = [entry for section in sections for entry in doc[section]]
    assert not [entry.name for entry in entries if not entry.type or not entry.desc]
    return [name.strip().lstrip("\\*") for entry in entries for name in entry.name.split(",")]


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def check_function(function, doc):
    assert doc["Summary"], function
    assert sorted(described(doc, "Parameters")) == sorted(arguments(function)), function
    gives = function.__annotations__.get("return") is not None
    assert gives == bool(doc["Returns"] or doc["Yields"]), function


def check_class(kind, doc):
    assert doc["Summary"]
    parameters, attributes = described(doc, "Parameters"), described(doc, "Attributes")
    if parameters:
        assert sorted(parameters) == sorted(arguments(kind))
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    fields = [name for name in (*fields, *getattr(kind, "_fields", ())) if not name.startswith("_")]
    assert sorted({*fields} - {*parameters, *attributes}) == []
    for name in {*dir(kind)} - {*dir(tuple), *dir(dict), *dir(Exception), *fields, *attributes}:
        member = getattr(kind, name)
        if name.startswith("_") or not (inspect.isroutine(member) or inspect.isdatadescriptor(member)):
            continue
        assert inspect.getdoc(member), name
        if callable(member) and arguments(member):  # for the others, one line says what they return
            check_function(member, NumpyDocString(inspect.getdoc(member)))


@pytest.mark.parametrize("label", EXPORTED)
def test_the_docstring_is_whole_and_its_example_runs(label, tmp_path, monkeypatch):
    value = EXPORTED[label]
    (check_class if inspect.isclass(value) else check_function)(value, parsed(value))
    example = doctest.DocTestParser().get_doctest(value.__doc__, {}, label, None, 0)
    assert example.examples or label not in NAMED
    monkeypatch.chdir(tmp_path)
    report, runner = [], doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


def test_help_shows_no_annotation_and_no_private_argument():
    for label, value in EXPORTED.items():
        text = pydoc.render_doc(value, renderer=pydoc.plaintext)
        assert not re.search(
            r"numpy\._typing|collections\.abc\.\w+\[|\(.*, _\w+=", text.split("__annotations__")[0]
        ), label
    assert "\nfit(history, t_star=None, *, form=None," in re.sub(
        r"(?<=[(,])\n *", " ", pydoc.render_doc(oprisk.fit, renderer=pydoc.plaintext)
    ).replace("( ", "(")


def test_every_docstring_with_sections_is_numpydoc():
    sources = Path(oprisk.__file__).parent.rglob("*.py")
    other_style = re.compile(r"^ *(Args|Attributes|Returns|Raises|Yields):$", re.M)
    assert [path.name for path in sources if other_style.search(path.read_text("utf-8"))] == []
