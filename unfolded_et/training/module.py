"""The Lightning module: truncated backpropagation through the twin's own loop."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, cast

import torch
from lightning import LightningModule
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from unfolded_et.analysis.metrics import decibels, interval_db, nmse
from unfolded_et.engines.unrolled.belief import UnrolledBelief
from unfolded_et.engines.unrolled.twin import UnrolledTwin
from unfolded_et.errors import InputError
from unfolded_et.experiments.reports.against_truth import decisions
from unfolded_et.experiments.scoring import Scores
from unfolded_et.experiments.scoring.expectation import Miss, forecast_miss
from unfolded_et.models.checkpoint import ENTRY, checkpoint_entry
from unfolded_et.models.loading import open_model, training_runs, with_changes
from unfolded_et.models.own import OwnModel
from unfolded_et.priors.controller import LearnedPrior
from unfolded_et.priors.spectral.inference import Inference
from unfolded_et.priors.spectral.site import Site
from unfolded_et.sensing.grid import Grid, to_channel
from unfolded_et.sensing.tensors import power
from unfolded_et.settings import flattened, require, require_within, typed
from unfolded_et.solvers.factors import Factors
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.parts import contents
from unfolded_et.tracking.state import TwinState
from unfolded_et.training.batches import Batch
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.idle import IdleGroups, short_name
from unfolded_et.training.losses import (
    PREDICTION_WEIGHT,
    RADIO_WEIGHT,
    forecast_loss,
    radio_loss,
    smoothing_loss,
    tracking_loss,
)
from unfolded_et.training.network import network_loss
from unfolded_et.training.pilot_source import PilotBatch
from unfolded_et.training.sources import FileSource, Split
from unfolded_et.training.through_time import clipped
from unfolded_et.training.validation import AnyScores, Validation, charted, validated
from unfolded_et.twin.base import BaseTwin
from unfolded_et.twin.twin import Twin

WARM_UP, FINAL_RATE = 0.02, 0.01  # shares of the run and of the learning rate
PROBING_BATCHES = 4  # for each source and kind of pilots, by when all that can get a gradient has had one
MOST_BAD_BATCHES = 5  # in a row; by then it is the weights or the data, and not bad luck
TAGS = {"validate": "val", "test": "test"}


def _is_spoiled(state: TwinState) -> bool:
    """Whether no later epoch could be finite. Some parts hold an infinity by design, but none a NaN."""
    parts = (part for part in contents(state.detach()) if isinstance(part, Tensor))
    return any(part.isnan().any() for part in parts) or not (state.x_hat.sum() + state.variance.sum()).isfinite()


def _judged(twin: BaseTwin, state: TwinState, x: Tensor, arrived: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, its variance and the truth x, all [B,N], where the twin works its variance out.

    That is tone by tone in the unrolled twin. It follows a radio's steps, and those of a lost packet cannot be known.
    """
    if not isinstance(twin, UnrolledTwin):
        return state.x_hat, state.variance, x
    assert state.grid is not None and state.H_hat is not None and state.H_variance is not None
    return state.H_hat.flatten(1), state.H_variance.flatten(1), to_channel(x * arrived[:, None], state.grid).flatten(1)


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
        require(not self.compiles or len(self._fixed_grids()) > 0, refusal)
        if self._site_files() and self._site() is None:
            self._set_site(self._site_files()[0].grid[0])
        if stage == "fit":
            require(len(self._trained()) > 0, "every parameter is frozen; list some under 'trainable', or freeze fewer")
            require((self.trainer.max_epochs or 0) > 0, "the learning rate needs an end; set --trainer.max_epochs")

    def _fixed_grids(self) -> set[Grid]:
        return {grid for source, _ in self.data.sources if (grid := getattr(source, "grid", None))}

    def _site_files(self) -> list[FileSource]:
        """Those of the first channel file's array, if the spectral prior is to learn their site."""
        is_spectral = isinstance(self.twin, Twin) and self.twin.spectral is not None
        wanted = self.learns_site and is_spectral and set(self.data.conditions.pilot_kinds) != {"gaussian"}
        files = [source for source, _ in self.data.sources if wanted and isinstance(source, FileSource)]
        return [file for file in files if file.grid == files[0].grid]

    def _site(self) -> Site | None:
        return next((part for part in self.modules() if isinstance(part, Site) and part.antennas), None)

    def _set_site(self, antennas: int) -> None:
        self._respecify(site_antennas=antennas).site = Site(antennas)

    def _respecify(self, **changes: Any) -> Inference:
        """Change the spectral prior's settings in place, so that what is frozen stays so."""
        twin = cast(Twin, self.twin)
        assert twin.spectral is not None
        twin.spectral.settings = replace(twin.spectral.settings, **changes)
        twin.settings = replace(twin.settings, spectral=twin.spectral.settings)
        return twin.spectral.inference

    def on_train_start(self) -> None:
        self.idle = IdleGroups(self.twin, self._asked)
        files, site = self._site_files(), self._site()
        if files and site is not None and site.antennas == files[0].grid[0] and self.global_step == 0:
            channels = torch.cat([file.parts["fit"][:, : min(each.longest for each in files)] for file in files])
            site.fit_modes(to_channel(channels, files[0].grid).to(self.device), files[0].layout[0])
            self.has_new_modes = True

    def _trained(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        factors = {p for part in self.modules() if isinstance(part, Factors) for p in part.parameters()}
        groups: Any = [
            {"params": members, "is_factor": is_factor}
            for is_factor in (False, True)
            if (members := [p for p in self._trained() if (p in factors) == is_factor])
        ]
        if any(parameter.is_complex() for parameter in self._trained()):  # which SOAP refuses
            return torch.optim.Adam(groups, self.learning_rate, betas=(0.9, 0.99))
        # Steps are dear and weights few, so preconditioning costs nothing and learns faster than Adam.
        return SOAP(groups, self.learning_rate, betas=(0.9, 0.99), weight_decay=0.0)

    def training_step(self, batch: Batch | PilotBatch, index: int) -> None:
        if isinstance(self.twin, OwnModel):
            loss, error = network_loss(self.twin, batch, self.calibration, self.calibration_limit, self._horizon(index))
            is_bad = not self._descend(loss, index)
            errors, on_pilots = [] if is_bad else [error], "train/withheld_miss_db"
        else:
            (errors, is_bad), on_pilots = self._in_stretches(self.twin, batch, index), "train/forecast_miss_db"
        self._count(is_bad)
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
        state, errors = twin.initial_state(batch.x0).on_grid(batch.pilots.grid), []
        is_bad = False
        with twin.ungated(), self._in_training(twin, batch, index):
            for step in range(steps):
                loss, error, broke_off = torch.zeros((), device=self.device), None, False
                if step < len(starts):
                    try:
                        state, stretch_loss, error = self._stretch(
                            state.detach(), batch, starts[step], step == smoothed_step, index * steps + step
                        )
                        loss = loss + stretch_loss
                    except torch.linalg.LinAlgError:  # how a decomposition meets values that are not finite
                        loss, broke_off = loss + math.nan, True
                if self._descend(loss, index + step / steps):
                    errors += [] if error is None else [error]
                    continue
                is_bad = True
                if self._on_any_process(broke_off or _is_spoiled(state)):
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

    def _horizon(self, step: int) -> int:
        """How far this step predicts, if at all. The golden ratio spreads the steps evenly in the logarithm."""
        return int((self.ahead + 1) ** (step * (math.sqrt(5) - 1) / 2 % 1)) * (self.ahead > 0)

    def _stretch(
        self, state: TwinState, batch: Batch | PilotBatch, start: int, smooth: bool, step: int
    ) -> tuple[TwinState, Tensor, Tensor]:
        """Run the epochs of one optimiser step: the state after them, the loss and their NMSE [B,T]."""
        end = min(start + self.truncation, batch.pilots.y.shape[1])
        if isinstance(batch, PilotBatch):
            return self._stretch_on_pilots(state, batch.pilots, start, end)
        twin, means, variances, truths, predictions, on_radio = cast(BaseTwin, self.twin), [], [], [], [], []
        ahead = self._horizon(step)
        # Predictions start from every age, so that those of a new link are as honest as the rest.
        origin = min(start + step * 3 % (end - start), batch.x.shape[1] - 1 - ahead)
        for t in range(start, end):
            lag = self.lag * (smooth and t >= end - self.lag - 1)
            state = twin.observe(clipped(state), batch.pilots.epoch(t), lag)
            mean, variance, truth = _judged(twin, state, batch.x[:, t], batch.pilots.y[:, t].any(-1))
            means.append(mean)
            variances.append(variance)
            truths.append(truth)
            if isinstance(state.belief, UnrolledBelief) and batch.wander is not None:
                on_radio.append(radio_loss(state.belief.memory, batch.wander))
            if ahead and t == origin:
                later = twin.later(state, ahead)
                parts = _judged(twin, later, batch.later(t, ahead, later.x_hat), batch.pilots.y[:, t].any(-1))
                predictions.append((parts[0][:, None], parts[1][:, None], parts[2][:, None]))
        x_hat, x = torch.stack(means, 1), torch.stack(truths, 1)
        loss = tracking_loss(x_hat, torch.stack(variances, 1), x, self.calibration, self.calibration_limit)
        loss = loss + RADIO_WEIGHT * sum(on_radio) / (end - start)
        for prediction in predictions:
            loss = loss + PREDICTION_WEIGHT * tracking_loss(*prediction, self.calibration, self.calibration_limit)
        if state.window or (smooth and self.lag and isinstance(twin, UnrolledTwin)):
            smoothed = cast(Tensor, twin.smooth(state.detach()).smoothed)
            loss = loss + smoothing_loss(smoothed, batch.x[:, end - smoothed.shape[1] : end])
        return state, loss, nmse(x_hat.detach(), x)

    def _stretch_on_pilots(
        self, state: TwinState, pilots: Observation, start: int, end: int
    ) -> tuple[TwinState, Tensor, Tensor]:
        """`_stretch` without the truth: each epoch's state is judged by the next epoch's pilots."""
        twin, misses, judged = cast(BaseTwin, self.twin), [], range(start + 1, min(end + 1, pilots.y.shape[1]))
        for t in judged:
            state = twin.observe(state, pilots.epoch(t - 1))
            misses.append(forecast_miss(twin, state, pilots.epoch(t)))
        if not misses:
            return state, state.unit.new_zeros(()), state.unit.new_zeros(len(state.unit), 0)
        miss = Miss._make(torch.stack(column, 1) for column in zip(*misses, strict=True))
        relative = miss.power.detach() / power(pilots.y).mean((1, 2)).unsqueeze(-1)
        loss = forecast_loss(miss, self.calibration, self.calibration_limit)
        return state, loss, torch.where(miss.valid, relative, math.nan)

    @contextmanager
    def _in_training(self, twin: BaseTwin, batch: Batch | PilotBatch, index: int) -> Iterator[None]:
        """Validation, and a `delay_range` that is drawn for one batch, have shapes that are not worth compiling."""
        twin.compiled = self.compiles and (isinstance(batch, PilotBatch) or batch.recurs)
        prior = twin.prior if isinstance(twin, Twin) else None
        if isinstance(prior, LearnedPrior) and self.diagonal_every and (index + 1) % self.diagonal_every == 0:
            prior.full_covariance_bins = 0
        try:
            yield
        finally:
            twin.compiled = False
            if isinstance(prior, LearnedPrior):
                prior.full_covariance_bins = prior.settings.full_covariance_bins

    def _descend(self, loss: Tensor, batches_done: float) -> bool:
        """One optimiser step. False, with weights and optimiser as they were, if it would not be finite."""
        optimizer = cast(torch.optim.Optimizer, self.optimizers())
        optimizer.zero_grad()
        # This term gives every parameter a gradient, which DDP insists on.
        self.manual_backward(loss + 0 * torch.stack([parameter.sum().real for parameter in self._trained()]).sum())
        # The smoother is clipped apart, so that its occasional loss does not damp the tracker's step.
        smoother = set(self.twin.smoother.parameters() if isinstance(self.twin, BaseTwin) else ())
        parts = ([p for p in self._trained() if (p in smoother) == wanted] for wanted in (False, True))
        norm = sum(nn.utils.clip_grad_norm_(part, self.clip_norm) for part in parts if part)
        if self._on_any_process(not (loss + norm).isfinite()):
            return False
        self.idle.note_gradients()
        epochs_done = self.current_epoch + batches_done / self.trainer.num_training_batches
        done = epochs_done / cast(int, self.trainer.max_epochs)
        decay = FINAL_RATE + (1 - FINAL_RATE) * (1 + math.cos(math.pi * done)) / 2
        for group in optimizer.param_groups:
            peak = self.learning_rate * (self.factor_rate if group["is_factor"] else 1)
            group["lr"] = peak * min(1, 0.1 + done / WARM_UP) * decay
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
        record = {**hyperparameters, **counts, "sources": [s.name for s, _ in self.data.sources]}
        return record | ({"earlier": self.earlier} if self.earlier else {})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(checkpoint_entry(self.twin, self.training_record()))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        names = checkpoint.get(ENTRY, {}).get("weights", {}).keys()
        record = checkpoint.get(ENTRY, {}).get("training", {})
        self.skipped_batches, self.earlier = record.get("skipped_batches", 0), record.get("earlier", self.earlier)
        self._began = time.process_time() - record.get("cpu_seconds", 0)
        if self._site() is not None and not any(".site." in name for name in names):
            self._set_site(0)  # the run began without one
        if any(".audit." in name for name in self.twin.state_dict()) and not any(".audit." in name for name in names):
            self._respecify(audited=False).audit = None
        if isinstance(self.twin, Twin) and not any(name.startswith("spectral.") for name in names):
            # The run began from a shipped twin that had no such prior yet, and goes on without it.
            self.twin.spectral, self.twin.settings = None, replace(self.twin.settings, spectral=None)
        same = names == self.twin.state_dict().keys()
        require(
            same, "--ckpt_path holds another kind of twin; use the config and --model.twin that it was trained with"
        )
        saved = sum(len(group["params"]) for state in checkpoint["optimizer_states"] for group in state["param_groups"])
        resumable = self.trainer.state.fn != "fit" or saved == len(self._trained())
        require(resumable, "a resumed run must freeze the same groups; to change them, pass the file as --model.twin")
