"""A package's public names, each imported on first use."""

import importlib
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

from .availability import placeholder


def lazy_getattr(package: str, modules: Mapping[str, str], need_runtime: Collection[str] = ()) -> Callable[[str], Any]:
    """The package's `__getattr__`. `modules` says which of its modules has each name.

    Where the controller cannot run, the names in `need_runtime` are placeholders, so that `import *` still works.
    """

    def load(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = placeholder(package, name) if name in need_runtime else None
        if value is None:
            value = getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return load
