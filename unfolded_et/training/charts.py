"""A run beside its start and its baselines: in TensorBoard, and in the table that it ends with."""

import math
from copy import deepcopy
from pathlib import Path
from typing import cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from unfolded_et.analysis.metrics import interval_db, paired_db
from unfolded_et.evaluation.commands.lineup import line_up, with_suited_paper_mode
from unfolded_et.evaluation.reports import plots
from unfolded_et.evaluation.reports.comparison import folder_names
from unfolded_et.evaluation.reports.console import plus_minus, print_table
from unfolded_et.evaluation.scoring import Scores
from unfolded_et.models.checkpoint import read_entry
from unfolded_et.models.own import Model
from unfolded_et.training.module import TwinTraining
from unfolded_et.training.validation import AnyScores, charted, errors_of, validated
from unfolded_et.twin.base import BaseTwin

LAYER_CHART_TRAJECTORIES = 6
START = "start"


class Charts(Callback):
    """Sets the starting weights and the analytic baselines beside the validation, and draws what each layer learns."""

    def __init__(self, baselines: tuple[str, ...] = ("paper", "sbl", "kalman")) -> None:
        """
        Args:
            baselines: Models to show beside the validation NMSE, each as a run of its own.
        """
        self.baselines = baselines
        line_up(baselines, off_grid=False)  # a wrong name should fail now, not after the first epoch
        self._scores: dict[str, dict[str, AnyScores]] = {}

    def _rivals(self, module: TwinTraining) -> dict[str, dict[str, AnyScores]]:
        """By model and source. A baseline goes by the name of the preset that suits the source."""
        if not self._scores:
            self._scores[START] = module.start_scores()
            on_grid = {source.name for source in module.data.simulator}
            for source in self._scores[START]:
                lineup = line_up(with_suited_paper_mode(self.baselines, source not in on_grid), source not in on_grid)
                for label, model in lineup.trackers.items():
                    name = model.name if lineup.settings[label] == "off-grid" else label + "+" * (label == START)
                    found = validated(model, module.data, module.lag, module.device, [source])
                    self._scores.setdefault(name, {}).update(found)
        return self._scores

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, logger = cast(TwinTraining, pl_module), _board(trainer)
        if logger is not None and trainer.global_step == 0 and trainer.enable_validation:
            logger.log_metrics(charted(self._rivals(module)[START]), 0)
            self._chart_rivals(module, logger, 0)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, logger = cast(TwinTraining, pl_module), _board(trainer)
        if logger is None or trainer.sanity_checking:
            return
        # Lightning counts batches, not optimiser steps, on its own charts.
        step = trainer.fit_loop.epoch_loop._batches_that_stepped
        if trainer.current_epoch == 0:
            shown = {**module.training_record(), "batch_size": module.data.batch_size, "epochs": trainer.max_epochs}
            shown = {name: value for name, value in shown.items() if name not in ("steps", "earlier")}
            logger.log_hyperparams(shown, {"val/nmse_db": float(trainer.callback_metrics["val/nmse_db"])}, step)
        self._chart_rivals(module, logger, step)
        if isinstance(module.twin, BaseTwin):
            for name, figure in _layer_charts(module, module.twin).items():
                logger.experiment.add_figure(f"layers/{name}", figure, step, close=False)

    def _chart_rivals(self, module: TwinTraining, logger: TensorBoardLogger, step: int) -> None:
        rivals = self._rivals(module)
        for name, folder in folder_names(rivals).items():
            levels = charted(rivals[name])
            if rivals[name].keys() != rivals[START].keys():
                del levels["val/nmse_db"]  # a mean over other sources
            with SummaryWriter(str(Path(logger.log_dir) / folder)) as writer:
                for tag, level in levels.items():
                    writer.add_scalar(tag, level, step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """After `ExportBest` has had its last say."""
        module, path = cast(TwinTraining, pl_module), Path(trainer.default_root_dir) / "model.pt"
        if not (trainer.is_global_zero and trainer.enable_validation and trainer.global_step and path.exists()):
            return
        if not module.validation.best:
            best: Model = deepcopy(module.twin)
            best.load_state_dict(read_entry(path)["weights"])
            module.validation.best = validated(best.eval(), module.data, module.lag, module.device)
        rivals = dict(self._rivals(module))
        print_summary(rivals.pop(START), module.validation.best, rivals)


def _board(trainer: Trainer) -> TensorBoardLogger | None:
    return trainer.logger if trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger) else None


def _layer_charts(module: TwinTraining, twin: BaseTwin) -> dict[str, plots.Figure]:
    """Of the values that have had a gradient; the others are frozen, or their solver never runs."""
    figures, reached = {}, module.idle.reached
    for name, solver in twin.solvers().items():
        if rows := [row for row, value in enumerate(solver.factors.names) if f"{name}.{value}" in reached]:
            values = solver.analytic_schedule()[rows], solver.schedule(torch.zeros(1)).detach()[rows]
            figures[name] = plots.layer_schedules([solver.factors.names[row] for row in rows], *values)
    if "update" in figures:
        solver, source = twin.solvers()["update"], module.data.sources[0][0].name
        full, errors = solver.layers, []
        depths = sorted({math.ceil(full * k / 12) for k in range(1, 13)})
        try:
            for solver.layers in depths:
                cut_short = validated(twin, module.data, 0, module.device, [source], LAYER_CHART_TRAJECTORIES)
                errors.append(charted(cut_short)["val/nmse_db"])
        finally:
            solver.layers = full
        figures["nmse"] = plots.curves(depths, {source: errors}, "layers run", "NMSE (dB)", marker="o")
    return figures


def print_summary(
    before: dict[str, AnyScores], after: dict[str, AnyScores], baselines: dict[str, dict[str, AnyScores]]
) -> None:
    """All by source."""
    rows = []
    for source, first in before.items():
        others = {name: scores[source] for name, scores in baselines.items() if source in scores}
        for name, scores in (("before", first), ("after", after[source]), *others.items()):
            row = {"validation": source, "model": name, "NMSE dB": plus_minus(interval_db(errors_of(scores)))}
            row["vs before"] = "" if scores is first else plus_minus(paired_db(errors_of(scores), errors_of(first)))
            row |= {"lagged dB": "", "lagged vs before": ""}
            if isinstance(scores, Scores) and isinstance(first, Scores) and not scores.lagged_nmse.isnan().all():
                row["lagged dB"] = plus_minus(interval_db(scores.lagged_nmse))
                if scores is not first:
                    row["lagged vs before"] = plus_minus(paired_db(scores.lagged_nmse, first.lagged_nmse))
            rows.append(row)
    print_table([{key: cell for key, cell in row.items() if any(each[key] for each in rows)} for row in rows])
    on_pilots = any(not isinstance(scores, Scores) for scores in before.values())
    print("± is the 95% interval over trajectories, paired in vs before.", end="")
    print(" Recorded pilots are scored on withheld ones, with their noise." * on_pilots)
