"""What a training run leaves behind: TensorBoard charts and the best model."""

import math
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.experiments.commands.compare import line_up, with_suited_paper_mode
from unfolded_et.experiments.reports import plots
from unfolded_et.models.checkpoint import write_checkpoint
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.training.module import TwinTraining
from unfolded_et.training.pilot_source import PilotSource
from unfolded_et.training.wideband import WidebandSource

LAYER_CHART_TRAJECTORIES = 6


class Charts(Callback):
    """Adds the analytic baselines to the validation charts, and draws what each layer has learned."""

    def __init__(self, baselines: tuple[str, ...] = ("paper", "sbl", "kalman")) -> None:
        """
        Args:
            baselines: Models to show beside the validation NMSE, each as a run of its own.
        """
        self.baselines = baselines
        line_up(baselines, off_grid=False)  # a wrong name should fail now, not after the first epoch
        self._levels: dict[str, dict[str, float]] = {}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or not trainer.is_global_zero or not isinstance(trainer.logger, TensorBoardLogger):
            return
        module, logger = cast(TwinTraining, pl_module), trainer.logger
        # Lightning counts batches, not optimiser steps, on its own charts.
        step = trainer.fit_loop.epoch_loop._batches_that_stepped
        if not self._levels and "val/nmse_db" in trainer.callback_metrics:
            shown = {**module.training_record(), "batch_size": module.data.batch_size, "epochs": trainer.max_epochs}
            del shown["steps"]
            logger.log_hyperparams(shown, {"val/nmse_db": float(trainer.callback_metrics["val/nmse_db"])}, step)
        for baseline in self.baselines:
            with SummaryWriter(str(Path(logger.log_dir) / Path(baseline).stem)) as writer:
                for tag, level in self._baseline_levels(module, baseline).items():
                    writer.add_scalar(tag, level, step)
        twin = module.twin
        solvers: dict[str, UETFISTA | ETADMM] = {
            "update": twin.update.solver,
            "refresh": twin.refresh.solver,
            "smoother": twin.smoother.solver,
        }
        for name, solver in (solvers | ({"births": twin.spectral.births} if twin.spectral else {})).items():
            learned = solver.schedule(torch.zeros(1)).detach()
            figure = plots.layer_schedules(solver.factors.names, solver.analytic_schedule(), learned)
            logger.experiment.add_figure(f"layers/{name}", figure, step, close=False)
        # A wideband source's pilots, and most recorded ones, go to the spectral prior, which does not run these layers.
        if twin.spectral is None or not isinstance(module.data.sources[0][0], WidebandSource | PilotSource):
            logger.experiment.add_figure("layers/nmse", self._nmse_by_layer(module), step, close=False)

    def _baseline_levels(self, module: TwinTraining, baseline: str) -> dict[str, float]:
        if baseline not in self._levels:
            levels = {}
            on_grid = {source.name for source in module.data.simulator}
            for name in module.data.held_back("validate"):
                off_grid = name not in on_grid
                (tracker,) = line_up(with_suited_paper_mode([baseline], off_grid), off_grid).trackers.values()
                levels[f"val_nmse_db/{name}"] = module.error_db(tracker, name)
            self._levels[baseline] = {**levels, "val/nmse_db": sum(levels.values()) / len(levels)}
        return self._levels[baseline]

    @staticmethod
    def _nmse_by_layer(module: TwinTraining) -> Any:
        """The first source's validation NMSE with the update's solver cut short."""
        solver, name = module.twin.update.solver, module.data.sources[0][0].name
        full = solver.layers
        depths = sorted({math.ceil(full * k / 12) for k in range(1, 13)})
        errors = []
        try:
            for solver.layers in depths:
                errors.append(module.error_db(module.twin, name, LAYER_CHART_TRAJECTORIES))
        finally:
            solver.layers = full
        return plots.curves(depths, {name: errors}, "layers run", "NMSE (dB)", marker="o")


class ExportBest(Callback):
    """Keeps the twin with the best validation NMSE as model.pt in trainer.default_root_dir."""

    def __init__(self) -> None:
        self.best = math.inf

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit":
            return
        module, error = cast(TwinTraining, pl_module), float(trainer.callback_metrics["val/nmse_db"])
        if error < self.best:
            self.best = error
            if trainer.is_global_zero:
                record = {**module.training_record(), "validation_nmse_db": error}
                write_checkpoint(Path(trainer.default_root_dir) / "model.pt", module.twin, record)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and self.best < math.inf:
            path = Path(trainer.default_root_dir) / "model.pt"
            sources = cast(TwinTraining, pl_module).data.sources
            note = " (on withheld pilots, with their noise)" * any(isinstance(s, PilotSource) for s, _ in sources)
            print(f"Best validation NMSE {self.best:.2f} dB{note}. et.load and --model take {path}")

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]
