"""Describe the public interface as plain data."""

import inspect
from functools import cached_property

import drmperm as dp

MODULES = ("", "datasets", "exceptions", "graphics", "measures", "simulation")


def module_of(name):
    return getattr(dp, name) if name else dp


def signature(function):
    """Return [name, kind, default] for each parameter; None is no default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def member(cls, name):
    found = inspect.getattr_static(cls, name)
    if isinstance(found, property | cached_property):
        return None
    value = getattr(cls, name)
    return signature(value) if callable(value) else None


def describe(item):
    if inspect.ismodule(item):
        return {}
    if not inspect.isclass(item):
        return {"()": signature(item)}
    if issubclass(item, BaseException):
        return {f"is {base.__name__}": None for base in item.__mro__[1:]}
    names = {*dir(item), *inspect.get_annotations(item)}
    members = {
        name: member(item, name) if hasattr(item, name) else None
        for name in sorted(names)
        if not name.startswith("_")
    }
    if inspect.isfunction(item.__init__):
        members["()"] = signature(item)
    return members


def interface():
    """Map each public name to its members, and each member to its signature."""
    return {
        f"{module}.{name}".lstrip("."): describe(getattr(module_of(module), name))
        for module in MODULES
        if not module or hasattr(dp, module)
        for name in module_of(module).__all__
    }
