"""The names that programs are written against. `python -m tests.surface` in a release's clone prints them."""

import argparse
import contextlib
import importlib
import inspect
import io
import json

import torch
import yaml

import ftnwaft as fw
from ftnwaft.cli import COMMANDS, main
from ftnwaft.experiments.settings.tree import flatten
from ftnwaft.resources import shipped


def parameters(function):
    return [str(one.replace(annotation=one.empty)) for one in inspect.signature(function).parameters.values()]


def examples():
    link = fw.Link(csi=fw.EstimatedCsi())
    receivers = [kind(link) for kind in (fw.Mmse, fw.Mp, fw.PaIcMlmp, fw.Ep)]
    wrappers = [fw.Fused(receivers[0]), fw.FullReceiver(receivers[0])]
    return [link, link.waft, link.pulses, link.csi, fw.Tally(["a"], 1), *receivers, *wrappers]


def surface():
    calls, members = {}, {}
    for name in fw.__all__:
        value = getattr(fw, name)
        if name != "InputError":
            calls[name] = parameters(value)
        for member in dir(value) if inspect.isclass(value) else ():
            if inspect.isfunction(found := getattr(value, member)) and found.__module__.startswith("ftnwaft"):
                calls |= {} if member.startswith("_") else {f"{name}.{member}": parameters(found)}
    for example in examples():
        public = {name for name in dir(example) if not name.startswith("_")} - set(dir(torch.nn.Module()))
        members[type(example).__name__] = sorted(public)
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"ftnwaft.cli.{command.replace('-', '_')}").add_arguments(parser)
        members[f"ftnwaft {command}"] = sorted(parser._option_string_actions)
    members["models"] = sorted(path.stem for path in shipped("models").glob("*.ckpt"))
    settings = {
        f"{path.parent.name}={path.stem}": flatten(yaml.safe_load(path.read_text("utf-8")))
        for path in sorted(shipped("conf").glob("*/*.yaml"))
    }
    for command in ("train", "evaluate", "report", "transmit x --output y.cf32"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main([*command.split(), "--cfg"])
        settings[command] = flatten(yaml.safe_load(printed.getvalue()))
    return {"calls": calls, "members": members, "settings": settings}


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for part, entries in surface().items()
    )
    print("{" + ",\n".join(parts) + "}")
