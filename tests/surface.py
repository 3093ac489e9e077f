"""The names that the reference and `--help` show. `python -m tests.surface` in a release's clone prints them."""

import argparse
import contextlib
import importlib
import inspect
import io
import json

import yaml

import ftnwaft as fw
from ftnwaft.cli import COMMANDS, main
from ftnwaft.experiments.settings.tree import flatten
from ftnwaft.schema.resources import shipped


def parameters(function):
    return list(inspect.signature(function).parameters)


def surface():
    calls, members = {}, {}
    for name in fw.__all__:
        value = getattr(fw, name)
        if name != "InputError":
            calls[name] = parameters(value)
        for member in dir(value) if inspect.isclass(value) else ():
            if inspect.isfunction(found := getattr(value, member)) and found.__module__.startswith("ftnwaft"):
                calls |= {} if member.startswith("_") else {f"{name}.{member}": parameters(found)}
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"ftnwaft.cli.{command.replace('-', '_')}").add_arguments(parser)
        members[f"ftnwaft {command}"] = sorted(parser._option_string_actions)
    members["models"] = sorted(path.stem for path in shipped("models").glob("*.ckpt"))
    settings = {
        f"{path.parent.name}={path.stem}": list(flatten(yaml.safe_load(path.read_text("utf-8"))))
        for path in sorted(shipped("conf").glob("*/*.yaml"))
    }
    for command in ("train", "evaluate", "report", "transmit x --output y.cf32"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([*command.split(), "--cfg"])
        settings[command] = list(flatten(yaml.safe_load(printed.getvalue())))
    return calls | members | settings


if __name__ == "__main__":
    print("{" + ",\n".join(f"{json.dumps(name)}: {json.dumps(names)}" for name, names in surface().items()) + "}")
