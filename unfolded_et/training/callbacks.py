"""What a training run leaves behind: TensorBoard charts and the best model."""

import math
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.experiments.commands.lineup import line_up, with_suited_paper_mode
from unfolded_et.experiments.reports import plots
from unfolded_et.models.checkpoint import checkpoint_entry, write_entry
from unfolded_et.models.proxes import solvers_of
from unfolded_et.models.user_code import named_code
from unfolded_et.settings import require
from unfolded_et.training.module import TwinTraining
from unfolded_et.training.pilot_source import PilotSource
from unfolded_et.training.sources import FileSource
from unfolded_et.training.wideband import WidebandSource
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.twin import Twin

LAYER_CHART_TRAJECTORIES = 6
FINE_TUNING_PATIENCE = 2
LEAST_GAIN_DB = 0.02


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
            shown = {name: value for name, value in shown.items() if name not in ("steps", "earlier")}
            logger.log_hyperparams(shown, {"val/nmse_db": float(trainer.callback_metrics["val/nmse_db"])}, step)
        for baseline in self.baselines:
            with SummaryWriter(str(Path(logger.log_dir) / Path(baseline).stem.replace(":", "_"))) as writer:
                for tag, level in self._baseline_levels(module, baseline).items():
                    writer.add_scalar(tag, level, step)
        if not isinstance(twin := module.twin, BaseTwin):
            return
        for name, solver in solvers_of(twin).items():
            learned = solver.schedule(torch.zeros(1)).detach()
            figure = plots.layer_schedules(solver.factors.names, solver.analytic_schedule(), learned)
            logger.experiment.add_figure(f"layers/{name}", figure, step, close=False)
        # A wideband source's pilots, and most recorded ones, go to the spectral prior, which does not run these layers.
        is_spectral = isinstance(twin, Twin) and twin.spectral is not None
        if not (is_spectral and isinstance(module.data.sources[0][0], WidebandSource | PilotSource)):
            logger.experiment.add_figure("layers/nmse", self._nmse_by_layer(module, twin), step, close=False)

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
    def _nmse_by_layer(module: TwinTraining, twin: BaseTwin) -> Any:
        """The first source's validation NMSE with the update's solver cut short."""
        solver, name = twin.solvers()["update"], module.data.sources[0][0].name
        full = solver.layers
        depths = sorted({math.ceil(full * k / 12) for k in range(1, 13)})
        errors = []
        try:
            for solver.layers in depths:
                errors.append(module.error_db(twin, name, LAYER_CHART_TRAJECTORIES))
        finally:
            solver.layers = full
        return plots.curves(depths, {name: errors}, "layers run", "NMSE (dB)", marker="o")


class SaveOnTermination(Callback):
    """A cluster's scheduler sends SIGTERM, on which Lightning ends the batch and stops."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException) and trainer.state.fn == "fit":
            trainer.save_checkpoint(path := Path(trainer.default_root_dir) / "last.ckpt")
            pl_module.print(f"Stopped by SIGTERM. Resume with --ckpt_path {path}")


def _validated(module: TwinTraining) -> float:
    errors = [module.error_db(module.twin.eval(), name) for name in module.data.held_back("validate")]
    module.twin.train()
    return sum(errors) / len(errors)


class ExportBest(Callback):
    """Keeps the model with the best validation NMSE as model.pt, and ends a run that no longer improves."""

    def __init__(self, patience: int | None = None) -> None:
        """
        Args:
            patience: Stop after so many validations without a gain, and keep the starting weights unless the run
                beats them. 0: do neither. null: 2 where a trained model is fine-tuned on files, and else 0.
        """
        require(patience is None or patience >= 0, f"patience is {patience}; give 0 or more, or null")
        self.patience = patience
        self.best, self.before, self.stalled = math.inf, math.inf, 0
        self._judged_at = -1
        self._entry: dict[str, Any] | None = None
        self._is_written = False  # not before a validation: a folder with a model.pt counts as an earlier run

    def _patience(self, module: TwinTraining) -> int:
        on_files = any(isinstance(source, FileSource | PilotSource) for source, _ in module.data.sources)
        return FINE_TUNING_PATIENCE * (module.twin.trained and on_files) if self.patience is None else self.patience

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(TwinTraining, pl_module)
        if self._entry is None and not (Path(trainer.default_root_dir) / "model.pt").exists():
            self.best = math.inf  # older runs kept their best weights only in their own folder
        if self._patience(module) and self.best == math.inf:
            self.before = _validated(module)
            self._keep(module, self.before)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A site's modes are fitted before the first step, and may be all that there is to gain."""
        module = cast(TwinTraining, pl_module)
        is_due = self._patience(module) and module.has_new_modes and trainer.current_epoch == 0
        if is_due and (error := _validated(module)) < self.before - LEAST_GAIN_DB:
            self._keep(module, error)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit":
            return
        self._judge(trainer, cast(TwinTraining, pl_module), float(trainer.callback_metrics["val/nmse_db"]))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The last epochs may have had no validation."""
        module = cast(TwinTraining, pl_module)
        if trainer.enable_validation and self._judged_at != module.global_step:
            self._judge(trainer, module, _validated(module))

    def _judge(self, trainer: Trainer, module: TwinTraining, error: float) -> None:
        self._judged_at = module.global_step
        self.stalled = 0 if error < self.best - LEAST_GAIN_DB else self.stalled + 1
        if error < min(self.best, self.before - LEAST_GAIN_DB):
            self._keep(module, error)
        if self._entry is not None and not self._is_written and trainer.is_global_zero:
            write_entry(Path(trainer.default_root_dir) / "model.pt", self._entry)
        self._is_written = self._entry is not None
        if trainer.strategy.reduce_boolean_decision(0 < self._patience(module) <= self.stalled, all=False):
            trainer.should_stop = True

    def _keep(self, module: TwinTraining, error: float) -> None:
        self.best, self._is_written = error, False
        self._entry = checkpoint_entry(module.twin, {**module.training_record(), "validation_nmse_db": error})

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, path = cast(TwinTraining, pl_module), Path(trainer.default_root_dir) / "model.pt"
        if not trainer.is_global_zero or self.best == math.inf or not path.exists():
            return
        if 0 < self._patience(module) <= self.stalled:
            print(f"Stopped after {trainer.current_epoch} epochs: the last {self.stalled} validations brought no gain.")
        note = " (on withheld pilots, with their noise)" * any(
            isinstance(s, PilotSource) for s, _ in module.data.sources
        )
        if self.before == math.inf:
            outcome = f"Best validation NMSE {self.best:.2f} dB{note}."
        else:
            outcome = f"Validation NMSE {self.before:.2f} dB before and {self.best:.2f} dB after{note}."
            outcome += " Training gained nothing, so model.pt holds the starting weights." * (self.best == self.before)
        code = named_code(module.hparams["twin"])
        print(
            outcome,
            f"et.load and --model take {path}" if code is None else f"--models takes {code.place}:{code.name}@{path}",
        )

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "before": self.before, "stalled": self.stalled, "entry": self._entry}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self._entry = state_dict["best"], state_dict.get("entry")
        self.before, self.stalled = state_dict.get("before", math.inf), state_dict.get("stalled", 0)
