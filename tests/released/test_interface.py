"""A program written against a release keeps working.

``interface.json`` is what `describe` gave at the latest release. Running this file rewrites it.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path
from unittest import mock

import pytest

import qtc_torch as qtc
from experiments import run
from qtc_torch import cli
from qtc_torch._ui.server import application

RECORD = Path(__file__).with_name("interface.json")


def parameters(thing):
    """Each argument's name, how it may be passed, and its default if it has one."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def parser_of(main):
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        pytest.raises(SystemExit),
    ):
        main([])
    return parse.call_args.args[0]


def flags(parser, command):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
        else:
            for name in action.option_strings or [action.dest]:
                found[f"{command} {name}"] = [action.nargs, repr(action.default), action.required]
    return found


def routes():
    """The page's own files are not among them."""
    served = application(mock.Mock()).routes
    return sorted(
        f"{method} {route.path}"
        for route in served
        for method in route.methods - {"HEAD"}
        if route.path.startswith("/api/")
    )


def describe():
    modules = (qtc, qtc.admm, qtc.damage, qtc.linalg, qtc.methods, cli)
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    classes = {name: thing for name, thing in things.items() if inspect.isclass(thing)}
    return {
        "names": {name: parameters(thing) for name, thing in things.items()},
        "attributes": [
            f"{name}.{member}"
            for name, thing in classes.items()
            for member in vars(thing)
            if not member.startswith("_")
        ],
        "options": {
            f"{method} {option}": default
            for method in qtc.methods.names()
            for option, default in dataclasses.asdict(qtc.methods.options(method)).items()
        },
        "flags": flags(parser_of(cli.main), "qtc") | flags(parser_of(run.main), "run.py"),
        "routes": routes(),
    }


@pytest.fixture(scope="module")
def released():
    return json.loads(RECORD.read_text())


@pytest.fixture(scope="module")
def today():
    return describe()


def test_names_keep_their_arguments(released, today):
    assert set(released["attributes"]) <= set(today["attributes"])
    for name, before in released["names"].items():
        now = today["names"][name]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in before), name
        assert all(p in before or p[2] is not None for p in now), f"{name} needs a new argument"


def test_options_and_flags_keep_their_defaults(released, today):
    assert {key: today["options"].get(key, "gone") for key in released["options"]} == released[
        "options"
    ]
    for key, (*form, required) in released["flags"].items():
        *now, required_now = today["flags"][key]
        assert now == form and required_now <= required, key
    commands = {key.rpartition(" ")[0] for key in released["flags"]}
    for key in today["flags"].keys() - released["flags"].keys():
        assert not (key.rpartition(" ")[0] in commands and today["flags"][key][2]), key


def test_the_page_keeps_its_routes(released, today):
    assert released["routes"] and set(released["routes"]) <= set(today["routes"])


if __name__ == "__main__":
    sections = (
        f'"{kind}": '
        + json.dumps(content).replace(', "qtc', ',\n"qtc').replace(', "run.py', ',\n"run.py')
        for kind, content in describe().items()
    )
    RECORD.write_text("{\n" + ",\n".join(sections) + "\n}\n")
