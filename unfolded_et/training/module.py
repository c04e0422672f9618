"""The Lightning module: truncated backpropagation through the twin's own loop."""

import math
import time
import warnings
from copy import deepcopy
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor

from unfolded_et.analysis.metrics import decibels, interval_db
from unfolded_et.errors import InputError
from unfolded_et.evaluation.reports.against_truth import decisions
from unfolded_et.evaluation.scoring import Scores
from unfolded_et.models.checkpoint import ENTRY, checkpoint_entry
from unfolded_et.models.loading import open_model, training_runs, with_changes
from unfolded_et.models.own import OwnModel
from unfolded_et.settings import flattened, require, require_within, typed
from unfolded_et.training import spectral
from unfolded_et.training.batches import Batch
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.idle import IdleGroups, short_name
from unfolded_et.training.network import network_loss
from unfolded_et.training.optimiser import clip_gradients, optimiser_for, schedule_for, trained
from unfolded_et.training.pilot_source import PilotBatch
from unfolded_et.training.sources import Split
from unfolded_et.training.stretch import Stretch, as_trained, horizon, is_spoiled
from unfolded_et.training.validation import AnyScores, Validation, charted, validated
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.layout import LinkLayout

PROBING_BATCHES = 4  # for each source and kind of pilots, by when all that can get a gradient has had one
MOST_BAD_BATCHES = 5  # in a row; by then it is the weights or the data, and not bad luck
TAGS = {"validate": "val", "test": "test"}


def _trainable(name: str, changes: dict[str, Any]) -> BaseTwin | OwnModel:
    start = open_model(name)
    if isinstance(start, OwnModel):
        require(not changes, f"{name} is your own network and has no settings; leave out --model.changes")
        require(any(True for _ in start.parameters()), f"{name} has no parameters to train; name an nn.Module")
        return start
    if not isinstance(twin := with_changes(start, changes), BaseTwin):
        raise InputError(f"{name} is no twin and has nothing to train; fit it with `unfolded-et tune`")
    return twin


class TwinTraining(LightningModule):
    """Trains a twin without the gate, whose decisions have no gradient, and validates with it.

    A user's own network takes one step on each whole batch.
    """

    def __init__(
        self,
        twin: str = "learned-untrained",
        changes: dict[str, Any] | None = None,
        freeze: list[str] | None = None,
        learning_rate: float = 0.01,
        factor_rate: float = 1.0,
        truncation: int = 10,
        calibration: float = 0.1,
        clip_norm: float = 1.0,
        lag: int = 3,
        diagonal_every: int = 7,
        ahead: int = 0,
        calibration_limit: float | None = None,
        site: bool = False,
        compile: bool = False,
    ) -> None:
        """
        Args:
            twin: The model to start from: a shipped name, a YAML config or a checkpoint. On the command line also
                your own network as FILE.py:NAME, or your own prox in a twin as FILE.py:NAME@TWIN.
            changes: Its settings to replace, by dotted key.
            freeze: Parameter groups to leave as they are, such as prior, smoother or update.lam.
            learning_rate: The peak; it decays along a cosine over trainer.max_epochs.
            factor_rate: Multiplies it for the per-layer factors and the constants, which have further to go.
            truncation: Channel epochs per optimiser step. Gradients reach back no further.
            calibration: The weight of the variance's likelihood in the loss.
            clip_norm: The largest gradient norm.
            lag: The smoother's lag.
            diagonal_every: Every so many batches run without the full covariance, as large grids do. 0: none.
            ahead: Also learn to predict up to this many epochs ahead. 0: do not.
            calibration_limit: An error counts as at most this many times its variance, so that a few links
                whose errors nothing could foresee do not raise the variance of all.
            site: Also learn the modes and spectra that a new link starts from, on the channel files.
            compile: Compile the steps of `unrolled` on sources with one grid, which takes many minutes for each.
        """
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.automatic_optimization = False
        self.learning_rate, self.truncation, self.calibration = learning_rate, truncation, calibration
        self.factor_rate, self.clip_norm, self.lag, self.diagonal_every = factor_rate, clip_norm, lag, diagonal_every
        require_within(self, 0, math.inf, "learning_rate", "factor_rate", "clip_norm", "truncation", strict=True)
        self.ahead, self.calibration_limit, self.learns_site = ahead, calibration_limit, site
        require(calibration_limit is None or calibration_limit > 1, "calibration_limit must be above 1, or null")
        require_within(self, 0, math.inf, "calibration", "lag", "diagonal_every", "ahead")
        self.twin = _trainable(twin, {key: typed(value) for key, value in flattened(changes or {}).items()}).train()
        self.compiles = compile
        can_compile = isinstance(self.twin, BaseTwin) and self.twin.compiles
        require(can_compile or not compile, f"{twin} cannot be compiled; train 'unrolled', or drop --model.compile")
        self.earlier = training_runs(twin)
        self._freeze(freeze or [])
        self.skipped_batches = self._bad_in_a_row = 0
        self._began = time.process_time()
        self.has_new_modes = False
        self.validation = Validation(deepcopy(self.twin).requires_grad_(False).eval())
        self._asked = [key.split(".")[0] for key in flattened(changes or {}) if key.endswith(".trainable")]
        self.idle, self._probed = IdleGroups(self.twin, self._asked), 0

    def start_scores(self) -> dict[str, AnyScores]:
        self.validation.first = self.validation.first or validated(
            self.validation.start, self.data, self.lag, self.device
        )
        return self.validation.first

    def _freeze(self, groups: list[str]) -> None:
        parameters = {short_name(name): value for name, value in self.twin.named_parameters()}
        for group in groups:
            members = [value for name, value in parameters.items() if f"{name}.".startswith(f"{group}.")]
            known = ", ".join(dict.fromkeys(".".join(name.split(".")[:2]) for name in parameters))
            require(len(members) > 0, f"freeze names '{group}', which this twin lacks; use a part or one of {known}")
            for member in members:
                member.requires_grad_(False)

    @property
    def data(self) -> TrajectoryData:
        return cast(Any, self.trainer).datamodule

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        reason = "complex tensors have no half-precision solves, and the data are single precision"
        require(precision == "32-true", f"precision {precision} is refused: {reason}; use --trainer.precision 32")
        refusal = "only a grid that comes again is compiled; fix a wideband source's antennas and tones, or add files"
        require(not self.compiles or any(getattr(source, "grid", None) for source, _ in self.data.sources), refusal)
        if self.learns_site:
            spectral.add_site(self.twin, self.data)
        if stage == "fit":
            require(
                len(trained(self.twin)) > 0, "every parameter is frozen; list some under 'trainable', or freeze fewer"
            )
            require((self.trainer.max_epochs or 0) > 0, "the learning rate needs an end; set --trainer.max_epochs")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return optimiser_for(self.twin, self.learning_rate)

    def on_train_start(self) -> None:
        self.idle, trainer = IdleGroups(self.twin, self._asked), self.trainer
        if self.learns_site and self.global_step == 0:
            self.has_new_modes = spectral.fit_site_modes(self.twin, self.data, self.device)
        batches = int(trainer.num_training_batches) * cast(int, trainer.max_epochs)
        rates, done = (self.learning_rate, self.factor_rate), trainer.fit_loop.epoch_loop.batch_progress.total.completed
        self._schedule = schedule_for(trainer.optimizers[0], *rates, batches, done)

    def training_step(self, batch: Batch | PilotBatch, index: int) -> None:
        if isinstance(self.twin, OwnModel):
            ahead = horizon(self.ahead, index)
            loss, error = network_loss(self.twin, batch, self.calibration, self.calibration_limit, ahead)
            is_bad = not self._descend(loss)
            errors, on_pilots = [] if is_bad else [error], "train/withheld_miss_db"
        else:
            (errors, is_bad), on_pilots = self._in_stretches(self.twin, batch, index), "train/forecast_miss_db"
        self._count(is_bad)
        self._schedule.step()
        self._probed += not is_bad
        enough = PROBING_BATCHES * len(self.data.sources) * len(set(self.data.conditions.pilot_kinds))
        if not is_bad and self._probed == min(enough, self.data.batches):
            self.idle.judge()
        if errors:
            tag = on_pilots if isinstance(batch, PilotBatch) else "train/nmse_db"
            self.log(tag, decibels(torch.cat(errors, 1).nanmean(1)).nanmean(), prog_bar=True, batch_size=1)

    def _in_stretches(self, twin: BaseTwin, batch: Batch | PilotBatch, index: int) -> tuple[list[Tensor], bool]:
        """The errors [B,T] of the stretches that took their step, and whether any did not."""
        starts = range(0, batch.pilots.y.shape[1], self.truncation)
        # Under DDP every process must take equally many steps, whatever its trajectories' length.
        steps = int(self.trainer.strategy.reduce(torch.tensor(len(starts), device=self.device), reduce_op="max"))
        smoothed_step = index % len(starts) if any(p.requires_grad for p in twin.smoother.parameters()) else -1
        state, errors = twin.initial_state(batch.x0).with_layout(LinkLayout(batch.pilots.grid)), []
        stretch = Stretch(twin, self.truncation, self.lag, self.ahead, self.calibration, self.calibration_limit)
        # Shapes that are drawn for one batch are not worth compiling.
        compiled, is_bad = self.compiles and (isinstance(batch, PilotBatch) or batch.recurs), False
        with as_trained(twin, compiled, self.diagonal_every > 0 and (index + 1) % self.diagonal_every == 0):
            for step in range(steps):
                loss, error, broke_off = torch.zeros((), device=self.device), None, False
                if step < len(starts):
                    try:
                        state, stretch_loss, error = stretch(
                            state.detach(), batch, starts[step], step == smoothed_step, index * steps + step
                        )
                        loss = loss + stretch_loss
                    except torch.linalg.LinAlgError:  # how a decomposition meets values that are not finite
                        loss, broke_off = loss + math.nan, True
                if self._descend(loss):
                    errors += [] if error is None else [error]
                    continue
                is_bad = True
                if self._on_any_process(broke_off or is_spoiled(state)):
                    break
        return errors, is_bad

    def _on_any_process(self, happened: bool) -> bool:
        """Processes that did not skip the same steps would drift apart, or wait for each other for ever."""
        return self.trainer.strategy.reduce_boolean_decision(happened, all=False)

    def _count(self, is_bad: bool) -> None:
        self.skipped_batches += is_bad
        self._bad_in_a_row = self._bad_in_a_row + 1 if is_bad else 0
        self.log("train/skipped_batches", float(self.skipped_batches), batch_size=1)
        if self._bad_in_a_row >= MOST_BAD_BATCHES:
            kept = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
            resume = f"the last good checkpoint is {kept}" if kept else "no checkpoint had been written yet"
            raise InputError(
                f"the loss or its gradient is not finite in {MOST_BAD_BATCHES} batches in a row, so training stopped "
                f"at step {self.global_step}; {resume}; lower --model.learning_rate or narrow the conditions"
            )
        if is_bad:
            so_far = f"{self.skipped_batches} so far"
            self.print(f"Skipped a batch near step {self.global_step}: its loss or gradient is not finite ({so_far}).")

    def _descend(self, loss: Tensor) -> bool:
        """One optimiser step. False, with weights and optimiser as they were, if it would not be finite."""
        optimizer = cast(torch.optim.Optimizer, self.optimizers())
        optimizer.zero_grad()
        # This term gives every parameter a gradient, which DDP insists on.
        self.manual_backward(loss + 0 * torch.stack([parameter.sum().real for parameter in trained(self.twin)]).sum())
        if self._on_any_process(not (loss + clip_gradients(self.twin, self.clip_norm)).isfinite()):
            return False
        self.idle.note_gradients()
        optimizer.step()
        return True

    def validation_step(self, name: str, index: int) -> None:
        self._evaluate("validate", name)

    def test_step(self, name: str, index: int) -> None:
        self._evaluate("test", name)

    def _evaluate(self, split: Split, name: str) -> None:
        scores, tag = validated(self.twin, self.data, self.lag, self.device, [name], split=split)[name], TAGS[split]
        if split == "validate":
            self.validation.latest = self.validation.latest | {name: scores}
        levels, values = charted({name: scores}, tag), {}
        error = levels.pop(f"{tag}/nmse_db")
        claimed = scores.claimed_nmse if isinstance(scores, Scores) else scores.claimed + scores.noise
        if not claimed.isnan().all():
            values["claimed_minus_actual_db"] = interval_db(claimed).mean - error
        if isinstance(scores, Scores) and not scores.causal:
            warnings.warn(f"{self.twin.name} is not causal: its estimates change with later pilots", stacklevel=1)
        if isinstance(scores, Scores) and isinstance(self.twin, BaseTwin):
            values |= {f"gate_{gate}": float(taken.nanmean()) for gate, taken in decisions(scores).items()}
        levels |= {f"{tag}_{key}/{name}": value for key, value in values.items()}
        self.log_dict(levels, batch_size=1, sync_dist=True)
        self.log(f"{tag}/nmse_db", error, batch_size=1, prog_bar=True, sync_dist=True)

    def training_record(self) -> dict[str, Any]:
        hyperparameters = {name: value for name, value in self.hparams.items() if not name.startswith("_")}
        spent = round(time.process_time() - self._began)
        counts = {"steps": self.global_step, "skipped_batches": self.skipped_batches, "cpu_seconds": spent}
        counts["links"] = max(getattr(source, "links", 0) for source, _ in self.data.sources)
        record = {**hyperparameters, **counts, "sources": [s.name for s, _ in self.data.sources]}
        return record | ({"earlier": self.earlier} if self.earlier else {})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(checkpoint_entry(self.twin, self.training_record()))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        names = checkpoint.get(ENTRY, {}).get("weights", {}).keys()
        record = checkpoint.get(ENTRY, {}).get("training", {})
        self.skipped_batches, self.earlier = record.get("skipped_batches", 0), record.get("earlier", self.earlier)
        self._began = time.process_time() - record.get("cpu_seconds", 0)
        spectral.drop_later_parts(self.twin, names)
        same = names == self.twin.state_dict().keys()
        require(
            same, "--ckpt_path holds another kind of twin; use the config and --model.twin that it was trained with"
        )
        saved = sum(len(group["params"]) for state in checkpoint["optimizer_states"] for group in state["param_groups"])
        resumable = self.trainer.state.fn != "fit" or saved == len(trained(self.twin))
        require(resumable, "a resumed run must freeze the same groups; to change them, pass the file as --model.twin")
