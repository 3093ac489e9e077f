"""Starts the other processes of ``trainer.devices=N``.

Lightning would have them run the command line again, which in a sweep or a launcher's worker is not this run.
These get the run itself, pickled, on their standard input.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment
from lightning.fabric.plugins.environments.torchelastic import TorchElasticEnvironment

from ftnwaft.errors import InputError
from ftnwaft.evaluation import processes
from ftnwaft.experiments.environment import launched_together
from ftnwaft.experiments.settings.tree import Settings

_CHILD = """
import gc, pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
try:
    pickle.load(sys.stdin.buffer)()
finally:
    gc.collect()  # frees the process group, whose threads can abort the process at exit
"""
_SECONDS_TO_END = 30


class Starter:
    def __init__(self, arguments: Settings) -> None:
        self.children: list[subprocess.Popen[bytes]] = []
        self.plugins: list[Any] = []  # that tell Lightning where this process stands
        self.is_parent = False
        if launched_together():
            self.plugins = [TorchElasticEnvironment()]
            os.environ.setdefault("LOCAL_RANK", "0")
            os.environ.setdefault("GROUP_RANK", os.environ["RANK"])
        elif int(os.environ.get("SLURM_NTASKS", 1)) == 1:  # Lightning itself joins the tasks of srun
            if arguments.get("num_nodes", 1) != 1 and "MASTER_ADDR" not in os.environ:
                raise InputError(f"trainer.num_nodes={arguments['num_nodes']} needs torchrun or srun on each node.")
            if arguments["devices"] != 1:
                self.plugins = [LightningEnvironment()]
                self.is_parent = "LOCAL_RANK" not in os.environ
                os.environ.setdefault("LOCAL_RANK", "0")  # so Lightning starts none
            elif not SLURMEnvironment.detect():  # Lightning would probe for MPI, which can end the process
                self.plugins = [LightningEnvironment()]

    def start(self, trainer: Trainer, work: Callable[[], object]) -> None:
        if not self.is_parent:
            return
        os.environ |= {"MASTER_ADDR": self.plugins[0].main_address, "MASTER_PORT": str(self.plugins[0].main_port)}
        if "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, torch.get_num_threads() // trainer.num_devices))
            os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())
        for rank in range(1, trainer.num_devices):
            environment = os.environ | {"LOCAL_RANK": str(rank)}
            self.children.append(
                subprocess.Popen([sys.executable, "-c", _CHILD], stdin=subprocess.PIPE, env=environment)
            )
        for child in self.children:
            assert child.stdin
            with child.stdin:
                child.stdin.write(pickle.dumps(sys.path) + pickle.dumps(work))


@contextmanager
def own_processes(arguments: Settings) -> Iterator[Starter]:
    """Leaves no process, group or variable behind, so that the next job of a sweep starts afresh."""
    environment = dict(os.environ)
    threads = torch.get_num_threads()
    grouped = processes.active()
    starter = Starter(arguments)
    try:
        yield starter
        for child in starter.children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_SECONDS_TO_END)
    finally:
        for child in starter.children:
            child.kill()
            child.wait()
        if processes.active() and not grouped:
            torch.distributed.destroy_process_group()
        torch.set_num_threads(threads)
        os.environ.clear()
        os.environ.update(environment)
