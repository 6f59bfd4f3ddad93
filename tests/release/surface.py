"""Prints, as JSON, what programs can rely on in whichever version of the package it is run with."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import click

import activity_service
from activity_service import client
from activity_service.cli import main
from activity_service.settings import Settings


def settings():
    return {each.name: {"default": each.default, **each.metadata} for each in dataclasses.fields(Settings)}


def commands(group=main):
    return {
        name: {parameter.opts[0]: _parameter(parameter) for parameter in command.params}
        | (commands(command) if isinstance(command, click.Group) else {})
        for name, command in group.commands.items()
    }


def _parameter(parameter):
    told = parameter.to_info_dict()
    return {
        "spellings": dict.fromkeys(parameter.opts + parameter.secondary_opts, True),
        "choices": dict.fromkeys(parameter.type.choices if isinstance(parameter.type, click.Choice) else (), True),
        "variables": dict.fromkeys([parameter.envvar] if parameter.envvar else [], True),
        "default": repr(told["default"]),
        **{name: told.get(name) for name in ("required", "nargs", "multiple", "is_flag")},
    }


def signatures():
    found = {}
    for name in client.__all__:
        exported = getattr(client, name)
        members = {each: inspect.getattr_static(exported, each) for each in dir(exported) if not each.startswith("_")}
        fields = [each for base in exported.__mro__ for each in inspect.get_annotations(base)]
        found[name] = {
            "bases": {base.__name__: True for base in exported.__mro__ if not base.__name__.startswith("_")},
            "fields": {each: True for each in fields if not each.startswith("_")},
            "members": {each: _signature(member) for each, member in members.items()},
            "constructor": _signature(exported.__init__),
        }
    return found


def _signature(function):
    if not inspect.isfunction(function):
        return {}
    parameters = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        parameters[each.kind.name if variadic else each.name] = {
            "required": each.default is each.empty and not variadic,
            **({} if each.default is each.empty else {"default": repr(each.default)}),
            **({"position": position} if each.kind <= each.POSITIONAL_OR_KEYWORD else {}),
        }
    return {"awaited": inspect.iscoroutinefunction(function), "parameters": parameters}


def modules():
    found = pkgutil.walk_packages(activity_service.__path__, "activity_service.")
    names = {each.name for each in found} | {importlib.import_module("activity_service.schema").__name__}
    if "activity_service.moved" in names:
        moved = importlib.import_module("activity_service.moved").MOVED
        names |= {importlib.import_module(f"activity_service.{name}").__name__ for name in moved}
    return dict.fromkeys(sorted(names), True)


if __name__ == "__main__":
    print(json.dumps({part.__name__: part() for part in (settings, commands, signatures, modules)}))
