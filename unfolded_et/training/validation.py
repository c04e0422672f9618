"""Scores on the held-back trajectories."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import interval_db
from unfolded_et.evaluation.recording import Recording
from unfolded_et.evaluation.scoring import Scores, score_all
from unfolded_et.evaluation.scoring.withheld import PilotScores, plan_for, score_recording
from unfolded_et.models.own import Model
from unfolded_et.training.data import TrajectoryData
from unfolded_et.training.sources import Split

HELD_BACK_SEED = 1
AnyScores = Scores | PilotScores


@dataclass
class Validation:
    """What a run has scored so far, by source, so that nothing is scored twice."""

    start: Model  # the weights before training
    first: dict[str, AnyScores] = field(default_factory=dict)  # their scores
    latest: dict[str, AnyScores] = field(default_factory=dict)
    best: dict[str, AnyScores] = field(default_factory=dict)  # of model.pt, unless an earlier process wrote that


def validated(
    model: Model,
    data: TrajectoryData,
    lag: int,
    device: torch.device,
    sources: Iterable[str] | None = None,
    most: int | None = None,
    split: Split = "validate",
) -> dict[str, AnyScores]:
    """By source, on the same pilots in every call. Smoothing is dear, so the first source's stands for all."""
    held, ports, scores = data.held_back(split), data.conditions.ports, dict[str, AnyScores]()
    for name in sources or held:
        truth = held[name].part(slice(most and math.ceil(most / ports) * ports))
        if isinstance(truth, Recording):
            scores |= score_recording({name: model}, truth, plan_for(truth), device=device)
        else:
            sounding, own_lag = data.conditions.nominal(truth.x.shape[-1]), lag * (name == next(iter(held)))
            scores |= score_all({name: model}, truth, sounding, HELD_BACK_SEED, lag=own_lag, device=device)
    return scores


def errors_of(scores: AnyScores) -> Tensor:
    """[B,T]: the NMSE; without the truth, the miss on withheld pilots, their noise included."""
    return scores.nmse if isinstance(scores, Scores) else scores.miss


def charted(scores: Mapping[str, AnyScores], tag: str = "val") -> dict[str, float]:
    """The errors in dB under their TensorBoard tags."""
    levels = {f"{tag}_nmse_db/{name}": interval_db(errors_of(each)).mean for name, each in scores.items()}
    levels[f"{tag}/nmse_db"] = sum(levels.values()) / len(levels)
    for name, each in scores.items():
        if isinstance(each, Scores) and not each.lagged_nmse.isnan().all():
            levels[f"{tag}_lagged_nmse_db/{name}"] = interval_db(each.lagged_nmse).mean
    return levels


def criterion(levels: Mapping[str, float | Tensor]) -> float:
    """What chooses the best weights, from `charted` values: the NMSE, and half of what smoothing gains."""
    lagged = (tag for tag in levels if tag.startswith("val_lagged_nmse_db/"))
    gains = (levels[tag] - levels[tag.replace("lagged_", "", 1)] for tag in lagged)
    return float(levels["val/nmse_db"] + sum(gains) / 2)
