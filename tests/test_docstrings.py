"""The API reference is made from the docstrings, so each public function, class and method needs one."""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path

import pytest

REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
MODULES = [*re.findall(r"^## `([\w.]+)`", REFERENCE, re.MULTILINE), "hil.events"]


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).partition(".")[0] in ("rtkin", "hil", "firmware_bridge")


def function_of(member):
    """The Python function behind a method, a property or a compiled function, or None."""
    if isinstance(member, property | functools.cached_property):
        member = member.fget if isinstance(member, property) else member.func
    member = getattr(member, "py_func", getattr(member, "__func__", member))
    return member if inspect.isfunction(member) and is_ours(member) else None


def gaps(name, text, function):
    if not text:
        return [f"{name} has no docstring"]
    arguments = (
        [each for each in inspect.signature(function).parameters if each not in ("self", "cls")] if function else []
    )
    missing = [each for each in arguments if not re.search(rf"\b{each}\b", text)]
    return [f"{name} does not name {', '.join(missing)}"] if missing else []


def class_gaps(cls):
    """The fields of a dataclass or a named tuple are documented as attributes, not as arguments."""
    own = "" if (cls.__doc__ or "").startswith(f"{cls.__name__}(") else cls.__doc__ or ""  # or else it is generated
    constructor = None if dataclasses.is_dataclass(cls) else function_of(cls.__init__)
    described = " ".join(base.__doc__ or "" for base in cls.__mro__ if vars(base).get("__init__") is constructor)
    found = gaps(
        f"{cls.__module__}.{cls.__name__}",
        own and f"{own} {described} {constructor and constructor.__doc__}",
        constructor,
    )
    for name in dir(cls):
        if not name.startswith("_") and (function := function_of(inspect.getattr_static(cls, name, None))):
            versions = (function_of(vars(base).get(name)) for base in cls.__mro__)
            text = next((version.__doc__ for version in versions if version and version.__doc__), "")
            found += gaps(f"{function.__module__}.{function.__qualname__}", text, function)
    return found


@pytest.mark.parametrize("module", MODULES)
def test_every_public_docstring_names_its_arguments(module):
    package, found = importlib.import_module(module), []
    for name in package.__all__:
        thing = getattr(package, name)
        if inspect.isclass(thing) and is_ours(thing):
            found += class_gaps(thing)
        elif function := function_of(thing):
            found += gaps(f"{function.__module__}.{name}", function.__doc__, function)
    assert not found, "\n".join(sorted(set(found)))
