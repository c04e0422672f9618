"""What a training run leaves behind: the best model, and a checkpoint to resume from."""

import math
from pathlib import Path
from typing import Any, cast

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_et.models.checkpoint import checkpoint_entry, write_entry
from unfolded_et.models.user_code import named_code
from unfolded_et.settings import require
from unfolded_et.training.module import TwinTraining
from unfolded_et.training.pilot_source import PilotSource
from unfolded_et.training.sources import FileSource
from unfolded_et.training.validation import charted, criterion, validated

FINE_TUNING_PATIENCE = 2
LEAST_GAIN_DB = 0.02


class SaveOnTermination(Callback):
    """A cluster's scheduler sends SIGTERM, on which Lightning ends the batch and stops."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException) and trainer.state.fn == "fit":
            trainer.save_checkpoint(path := Path(trainer.default_root_dir) / "last.ckpt")
            pl_module.print(f"Stopped by SIGTERM. Resume with --ckpt_path {path}")


def _validated(module: TwinTraining) -> float:
    if module.global_step == 0 and not module.has_new_modes:
        module.validation.latest = module.start_scores()
    else:
        module.validation.latest = validated(module.twin.eval(), module.data, module.lag, module.device)
        module.twin.train()
    return criterion(charted(module.validation.latest))


class ExportBest(Callback):
    """Keeps the model that validates best, online and smoothed, as model.pt; ends a run that no longer improves."""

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
        self._judge(trainer, cast(TwinTraining, pl_module), criterion(trainer.callback_metrics))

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
        self.best, self._is_written, module.validation.best = error, False, module.validation.latest
        self._entry = checkpoint_entry(module.twin, {**module.training_record(), "validation_nmse_db": error})

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, path = cast(TwinTraining, pl_module), Path(trainer.default_root_dir) / "model.pt"
        if not trainer.is_global_zero or self.best == math.inf or not path.exists():
            return
        if 0 < self._patience(module) <= self.stalled:
            print(f"Stopped after {trainer.current_epoch} epochs: the last {self.stalled} validations brought no gain.")
        if self.best == self.before:
            print("Training gained nothing, so model.pt holds the starting weights.")
        code = named_code(module.hparams["twin"])
        print(
            f"et.load and --model take {path}" if code is None else f"--models takes {code.place}:{code.name}@{path}",
        )

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "before": self.before, "stalled": self.stalled, "entry": self._entry}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self._entry = state_dict["best"], state_dict.get("entry")
        self.before, self.stalled = state_dict.get("before", math.inf), state_dict.get("stalled", 0)
