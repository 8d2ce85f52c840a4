"""The public surface as plain data: names, arguments, attributes and flags."""

import argparse
import dataclasses
import importlib
import inspect
import json
from unittest import mock

import gymnasium as gym

import apic_baselines
import apic_gym
from apic_baselines import _cli

MODULES = ("apic_gym", "apic_gym.gymnax", "apic_gym.multi_agent", "apic_gym.sb3", "apic_baselines")


def surface():
    modules = {name: importlib.import_module(name) for name in MODULES}
    found = {
        "names": {
            f"{prefix}.{name}": _described(getattr(module, name))
            for prefix, module in modules.items()
            for name in module.__all__
        },
        "presets": dict(apic_gym.PRESETS),
        "ids": {name: gym.spec(name).entry_point for name in apic_gym.PRESETS.values()},
        "policies": apic_baselines.POLICIES,
        "commands": {name: _flags(name) for name in _cli.COMMANDS},
    }
    return json.loads(json.dumps(found, default=str))


def _described(item):
    if not inspect.isclass(item):
        return {"parameters": _parameters(item)} if callable(item) else {}
    ours = [cls for cls in item.__mro__ if cls.__module__.startswith("apic_")]
    members = {name for cls in ours for name in vars(cls) if name[0] != "_"}
    if dataclasses.is_dataclass(item):
        members |= {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
    methods = {name: getattr(item, name, None) for name in sorted(members)}
    constructor = item.__new__ if issubclass(item, tuple) else item.__init__
    return {
        "parameters": _parameters(constructor)[1:],
        "bases": [cls.__name__ for cls in item.__mro__ if cls not in ours and cls is not object],
        "members": {n: _parameters(m) if inspect.isfunction(m) else [] for n, m in methods.items()},
    }


def _parameters(function):
    """Each as "name kind", with "= default" where that is plain data."""

    def default(value):
        if value is inspect.Parameter.empty:
            return ""
        return f" = {value!r}" if isinstance(value, str | float | int | None) else " = …"

    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name.lower()}{default(p.default)}" for p in parameters]


def _flags(command):
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, _: parser):
        (commands,) = (a for a in _cli._parse([command])._actions if a.choices)
    return {
        " ".join(action.option_strings) or action.dest: {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required and action.nargs != "*",
            "choices": action.choices and list(action.choices),
        }
        for action in commands.choices[command]._actions
    }
