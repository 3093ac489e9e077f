"""Runs checked evaluations: measures their points, saves as it goes, and draws the plots."""

import shlex
import signal
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ftnwaft.cli.fusing import fusing_pays
from ftnwaft.cli.job import CHECKPOINT_COPY, Job
from ftnwaft.cli.points import build_points
from ftnwaft.cli.runtime import choose_device, prepare_torch
from ftnwaft.cli.settings import as_yaml, differences
from ftnwaft.cli.table import ResultTable
from ftnwaft.errors import InputError
from ftnwaft.evaluation import processes
from ftnwaft.evaluation.montecarlo import StopRule, measure
from ftnwaft.evaluation.progress import restore_points, save_progress, save_tables, save_worst_frames
from ftnwaft.evaluation.report import Point, required_snr_rows
from ftnwaft.formats.files import replacing, require_unused_folder, write_text
from ftnwaft.formats.stored_settings import link_sections
from ftnwaft.receivers.base import Receiver
from ftnwaft.receivers.fused.receiver import Fused, kernel_module, kernels_load

_SECONDS_BETWEEN_SAVES = 1.0


def evaluate(jobs: Sequence[Job]) -> None:
    """Every job is built, and so checked, before the first one starts."""
    prepare_torch()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with processes.joined():
            # The first process names the folders and speaks for all.
            folders, refusal = processes.gather(([job.folder for job in jobs], _refusal(jobs)))[0]
            if refusal:
                raise InputError(refusal)
            runs = [_Run(replace(job, folder=folder)) for job, folder in zip(jobs, folders, strict=True)]
            # Decided once and saved: the two paths round differently, and a resumed run must not change over.
            pays = processes.gather(fusing_pays(work for run in runs for work in run.planned_work()))[0]
            for run in runs:
                run.execute(pays)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _refusal(jobs: Sequence[Job]) -> str:
    try:
        for job in jobs:
            if not job.tallies:
                require_unused_folder(job.folder, ", or go on with --resume")
    except InputError as error:
        return str(error)
    return ""


class _Run:
    def __init__(self, job: Job) -> None:
        self.job, self.settings, self.folder = job, job.settings, job.folder
        self.stop = StopRule(**job.settings["stop"])
        self.points = build_points(job.settings, job.checkpoint, choose_device(job.settings["device"]))
        if job.tallies:
            restore_points(self.points, job.tallies)
        self.leads = processes.rank() == 0
        self.table = ResultTable(self.points, self.stop, quiet=not self.leads)
        self.saved_at = 0.0

    def planned_work(self) -> Iterator[tuple[Receiver, int]]:
        frames = (self.stop.min_frames + self.stop.max_frames) // 2 if self.stop.precision else self.stop.max_frames
        for point in self.points:
            yield from ((one, frames) for one in point.receivers.values() if isinstance(one, Receiver))

    def execute(self, fusing_pays: bool) -> None:
        if fusing_pays if self.settings["fused"] == "auto" else self.settings["fused"]:
            for point in self.points:
                able = (
                    name for name, one in point.receivers.items() if isinstance(one, Receiver) and kernel_module(one)
                )
                point.fused.update(name for name in able if kernels_load())
        self.settings["fused"] = any(point.fused for point in self.points)
        if self.leads:
            self._begin()
        try:
            with self.table:
                for point in self.points:
                    self._measure(point)
        except KeyboardInterrupt:
            # Nothing is saved here: the interrupt may have struck half-way through counting a block.
            self.table.say(f"Go on with: ftnwaft evaluate --resume {shlex.quote(str(self.folder))}")
            raise
        if self.leads:
            self._finish()

    def _begin(self) -> None:
        job = self.job
        if job.title:
            self.table.say(job.title)
        if not job.tallies:
            if job.checkpoint:
                with replacing(self.folder / CHECKPOINT_COPY) as scratch:
                    scratch.write_bytes(job.checkpoint.path.read_bytes())
            save_progress(self.folder, self.settings, self.points)
        write_text(self.folder / "config.yaml", as_yaml(self.settings))
        if job.checkpoint:
            trained = link_sections(job.checkpoint.settings) | {"receiver": job.checkpoint.settings["receiver"]}
            changed: dict[str, None] = {}
            for point in self.points:
                now = link_sections(point.settings) | {"receiver": self.settings["options"]["learned"]}
                changed |= dict.fromkeys(differences(trained, now).values())
            if changed:
                self.table.say(f"Differs from training: {', '.join(changed)}.")
        if self.settings["sampling"] == "importance" and len(self.points[0].source.fade_powers) == 1:
            self.table.say("This channel has no known density to weight by, so it is sampled plainly.")

    def _measure(self, point: Point) -> None:
        fresh = not point.tally.stopped
        fused = {k: Fused(one) for k, one in point.receivers.items() if k in point.fused and isinstance(one, Receiver)}
        receivers = {**point.receivers, **fused}
        measure(point.source, receivers, self.stop, tally=point.tally, on_progress=lambda _: self._note(point))
        self.table.finish(point)
        if self.leads and fresh:
            save_tables(self.folder, self.points, self.stop, self.settings["target_ber"])

    def _note(self, point: Point) -> None:
        if self.leads and (point.tally.stopped or time.monotonic() - self.saved_at > _SECONDS_BETWEEN_SAVES):
            save_progress(self.folder, self.settings, self.points)
            self.table.update(point)
            self.saved_at = time.monotonic()

    def _finish(self) -> None:
        from ftnwaft.evaluation.plots import plot_results

        rows = save_tables(self.folder, self.points, self.stop, self.settings["target_ber"])
        save_worst_frames(self.folder, self.points, self.settings["save_worst"])
        figures = plot_results(rows, self.folder)
        self.table.summarise(required_snr_rows(rows, self.settings["target_ber"]))
        self.table.say(f"Wrote results.csv, {', '.join(f'{n}.png' for n in figures)} and more to {self.folder}")
