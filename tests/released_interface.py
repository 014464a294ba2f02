"""Describe what programs can call: python released_interface.py API_PAGE > interface.json

The fixture was written by this, run on the release with the release's own page.
"""

import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx_netms.cli.program import build_parser


def listed_names(page):
    text = Path(page).read_text()
    names = re.findall(r"\.\. auto(?:class|function|exception):: ([\w.]+)", text)
    for module in re.findall(r"\.\. automodule:: ([\w.]+)", text):
        names += [f"{module}.{name}" for name in pkgutil.resolve_name(module).__all__]
    return sorted(set(names))


def spelled(default):
    return "COMM_WORLD" if default is MPI.COMM_WORLD else repr(default)


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [name, each.kind.name, None if each.default is each.empty else spelled(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    ]


def describe(name):
    """The parameters of a function; for a class, those of each documented member too."""
    thing = pkgutil.resolve_name(name)
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return {}
    described = {"()": parameters(thing)}
    if inspect.isclass(thing):
        for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
            value = getattr(thing, member, None)
            if member[0] != "_" and ":meta private:" not in (inspect.getdoc(value) or ""):
                described[member] = parameters(value) if inspect.isfunction(value) else None
    return described


def flags():
    (commands,) = build_parser()._subparsers._group_actions
    return {
        name: sorted(parser._option_string_actions) for name, parser in commands.choices.items()
    }


if __name__ == "__main__":
    names = {name: describe(name) for name in listed_names(sys.argv[1])}
    for name in re.findall(r"autoclass:: ([\w.]+)\(\)", Path(sys.argv[1]).read_text()):
        # These are only handed to users, who never call them.
        del names[name]["()"]
    lines = [
        f"{json.dumps(name)}: {json.dumps(value, sort_keys=True)}" for name, value in names.items()
    ]
    print('{"flags": ' + json.dumps(flags()) + ', "names": {\n' + ",\n".join(lines) + "\n}}")
