"""Describe the public surface of jgir without naming a private module or class.

A path such as `tune().history` stands for the type of the attribute `history` of what `jgir.tune`
returns, as the annotations give it. Run this file to print the listing of the installed jgir.
"""

import dataclasses
import functools
import inspect
import json
import os
import re
import typing

import typer

import jgir
from jgir._cli import application

MODULES = ("noise", "paper", "plot")


def _ours(thing):
    return str(getattr(thing, "__module__", "")).split(".")[0] == "jgir"


def _classes_in(annotation):
    """jgir's own classes in an annotation such as `tuple[Event, ...] | None`."""
    origin = typing.get_origin(annotation) or annotation
    found = [origin] if inspect.isclass(origin) and _ours(origin) else []
    return found + [kind for part in typing.get_args(annotation) for kind in _classes_in(part)]


def _returned(function):
    return _classes_in(typing.get_type_hints(inspect.unwrap(function)).get("return"))


def members(kind):
    """The public methods, properties, fields and constants that jgir gives a class."""
    names = set()
    for base in filter(_ours, kind.__mro__):
        names |= {*vars(base), *inspect.get_annotations(base)}
    special = {"__call__", "__iter__", "__len__", "__getitem__"}
    return sorted(name for name in names if not name.startswith("_") or name in special)


def _attribute(owner, name):
    """What `owner.name` may be: modules and functions as they are, and values as their types."""
    if inspect.ismodule(owner):
        return [getattr(owner, name)] if hasattr(owner, name) else []
    if name not in members(owner):
        return []
    member = inspect.getattr_static(owner, name, None)
    if isinstance(member, property):
        return _returned(member.fget)
    if isinstance(member, functools.cached_property):
        return _returned(member.func)
    if name in (hints := typing.get_type_hints(owner)):
        return _classes_in(hints[name])
    return [getattr(owner, name)] if callable(getattr(owner, name)) else []


def resolve(path):
    """Everything that a path may stand for: a union gives several."""
    found = [jgir]
    for step in re.findall(r"\w+|\(\)", path):
        follow = _returned if step == "()" else functools.partial(_attribute, name=step)
        found = [new for thing in found for new in follow(thing)]
    return found


def _spelt(default):
    """A default as JSON holds it."""
    if isinstance(default, os.PathLike):
        return os.fspath(default)
    if default is None or isinstance(default, bool | int | float | str):
        return default
    if inspect.isfunction(default):
        return default.__qualname__
    if isinstance(default, tuple | list):
        return [_spelt(entry) for entry in default]
    return repr(default)


def parameters(thing):
    """[name, kind] for each parameter in order, with the default third if there is one."""
    function = thing.__init__ if inspect.isclass(thing) else thing
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [_spelt(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def commands():
    """Each command's arguments and options, in the form of `parameters`."""

    def described(parameter):
        default = [] if parameter.required else [_spelt(parameter.default)]
        if parameter.param_type_name == "argument":
            kind = "positional_only" if parameter.nargs == 1 else "var_positional"
            return [[parameter.name, kind, *default]]
        kind = "flag" if parameter.is_flag else "option"
        return [[name, kind, *default] for name in (*parameter.opts, *parameter.secondary_opts)]

    return {
        name: [entry for parameter in command.params for entry in described(parameter)]
        for name, command in typer.main.get_command(application()).commands.items()
    }


def listing():
    paths = [name for name in jgir.__all__ if name not in MODULES]
    paths += [f"{module}.{name}" for module in MODULES for name in getattr(jgir, module).__all__]
    exported, seen = list(paths), set()
    found = {"exports": exported, "parameters": {}, "members": {}, "tuples": {}}
    # Breadth first, so that each class is listed once, under its shortest path.
    for path in paths:
        for thing in resolve(path):
            if not inspect.isclass(thing):
                found["parameters"][path] = parameters(thing)
                paths.append(f"{path}()")
            elif thing not in seen:
                seen.add(thing)
                found["members"][path] = members(thing)
                paths += [f"{path}.{name}" for name in members(thing)]
                if issubclass(thing, tuple):
                    found["tuples"][path] = list(thing._fields)
                own = dataclasses.is_dataclass(thing) or inspect.isfunction(thing.__init__)
                if path in exported and own:
                    found["parameters"][path] = parameters(thing)
    return found | {"commands": commands()}


if __name__ == "__main__":

    def block(part):
        if isinstance(part, list):
            return json.dumps(part)
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()]
        return "{\n" + ",\n".join(lines) + "\n}"

    print("{" + ",\n".join(f'"{key}": {block(part)}' for key, part in listing().items()) + "}")
