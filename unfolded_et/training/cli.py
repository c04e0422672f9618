"""The LightningCLI behind `train.py` and `unfolded-et train`."""

import json
import logging
import re
import signal
import warnings
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from unfolded_et.atomic import check_writable
from unfolded_et.errors import InputError
from unfolded_et.models.checkpoint import read_entry
from unfolded_et.models.user_code import named_code
from unfolded_et.settings import read_yaml, require, shipped
from unfolded_et.training.callbacks import ExportBest, SaveOnTermination
from unfolded_et.training.charts import Charts
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.module import TwinTraining

TRAINER_DEFAULTS = {
    # "auto" would pick MPS, whose complex solves are wrong.
    "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
    "devices": 1,
    "max_epochs": 10,
    "default_root_dir": "runs/train",
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
}
EXPECTED_WARNINGS = (
    ".*does not have many workers.*",
    ".*exists and is not empty.*",
    ".*LeafSpec.*",
    ".*ended before the epoch ended.*",
    ".*dirpath has changed.*",
    ".*lr_scheduler.step.*",
    ".*args parameter is intended.*",
)


class TwinCLI(LightningCLI):
    def __init__(self, typed: list[str], **options: Any) -> None:
        self._typed = typed
        super().__init__(TwinTraining, TrajectoryData, args=_with_configs_read(typed), **options)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ExportBest, "stopping")
        parser.add_lightning_class_args(Charts, "charts")

    def before_instantiate_classes(self) -> None:
        given = self.config[self.config.subcommand]
        for flag, names in (("--model.twin", [given.model.twin]), ("--charts.baselines", given.charts.baselines)):
            for name in filter(named_code, names):
                refusal = f"a config may not name code, as it does with {name}; if you trust it, pass it with {flag}"
                require(any(name in argument for argument in self._typed), refusal)

    def _parse_ckpt_path(self) -> None:
        """Keep the given options: Lightning would overwrite them with the checkpoint's, such as a lowered rate."""
        path = self.config.get(f"{self.config.get('subcommand')}.ckpt_path")
        if path is not None:
            read_entry(Path(path))
            is_run = "optimizer_states" in torch.load(path, map_location="cpu", weights_only=True)
            require(is_run, f"{path} holds a model and no training run; pass it as --model.twin instead")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self._get(self.config_init, "trainer")
        root = Path(given.default_root_dir or "")
        best, last = root / "model.pt", root / "last.ckpt"
        check_writable(best)
        if self.subcommand == "fit" and self.config.get("fit.ckpt_path") is None and best.exists():
            resume = f"resume it with --ckpt_path {last}, or " if last.exists() else ""
            raise InputError(f"{root} holds an earlier run; {resume}choose another --trainer.default_root_dir")
        require(given.gradient_clip_val is None, "the twin clips its own gradients; use --model.clip_norm")
        require(given.accumulate_grad_batches == 1, "gradients are not accumulated; raise --data.batch_size instead")
        if given.logger is None:
            kwargs["logger"] = TensorBoardLogger(root, name="", default_hp_metric=False)
        callbacks = list(given.callbacks or [])
        if given.enable_checkpointing is not False and not any(isinstance(c, ModelCheckpoint) for c in callbacks):
            callbacks.append(ModelCheckpoint(root, "last", enable_version_counter=False, save_on_train_epoch_end=True))
        callbacks += [SaveOnTermination()] * (given.enable_checkpointing is not False)
        return super().instantiate_trainer(**kwargs, callbacks=callbacks)


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Gradients of empty delays underflow, and a CPU is many times slower on such numbers."""
    was_flushing = float(torch.tensor(1e-40, dtype=torch.float32, device="cpu") * 2) == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_flushing)


def train(arguments: list[str]) -> None:
    # Lightning's start-up notices would bury a one-line error.
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), _without_denormals():
        for message in EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            TwinCLI(
                arguments,
                trainer_defaults=TRAINER_DEFAULTS,
                seed_everything_default=0,
                save_config_kwargs={"overwrite": True},
                auto_configure_optimizers=False,
                parser_kwargs={"exit_on_error": False, "prog": "unfolded-et train"},
            )
        except SIGTERMException:
            raise SystemExit(128 + signal.SIGTERM) from None
        # Lightning reports a wrong option as any of these, and jsonargparse wraps our own errors in them.
        except (ArgumentError, MisconfigurationException, ValueError) as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, InputError):
                cause = cause.__cause__
            message = re.sub(r"\s+", " ", str(error))[:300].rstrip(".")
            raise InputError(cause or f"{message}; see unfolded-et train fit --help") from error


def _with_configs_read(arguments: list[str]) -> list[str]:
    """Replace each --config by its content, so that it reads like every other config and may be a shipped name."""
    result = [
        part
        for argument in arguments
        for part in (argument.split("=", 1) if argument.startswith("--config=") else [argument])
    ]
    for position, argument in enumerate(result[:-1]):
        if argument in ("--config", "-c"):
            name = result[position + 1]
            bundled = shipped("configs") / "train" / f"{name}.yaml"
            result[position + 1] = json.dumps(
                _migrated(read_yaml(bundled if bundled.is_file() and "/" not in name else Path(name)))
            )
    return result


def _migrated(config: dict[str, Any]) -> dict[str, Any]:
    """Older configs have jumps and lost packets of their own, which now come with a drawn radio."""
    data = config.get("data")
    if isinstance(data, dict) and isinstance(conditions := data.get("conditions"), dict):
        if "jumpy_share" in conditions:
            conditions["wifi_share"] = conditions.pop("jumpy_share")
        if (lossy := conditions.pop("lossy_share", None)) and not conditions.get("radio_share"):
            conditions["radio_share"] = lossy
    return config
