"""Score one case, and sum up many."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_et as et
from benchmarks.survey.cases import Case, Sounded, draw_case
from unfolded_et.analysis.metrics import decibels
from unfolded_et.sensing.tensors import power
from unfolded_et.twin.tracker import Tracker

SCORED_FROM = 16
TOO_SURE_DB, FAR_TOO_SURE_DB, TOO_HUMBLE_DB, BEHIND_DB = 3, 10, 5, 1
RIVALS = "interpolate", "denoise"
loaded = cache(et.load)


class Result(NamedTuple):
    """NMSE in dB."""

    error: float
    predicted: float  # by the model's variance
    rival: float  # the better one's
    ideal: float  # the model's own, with an ideal radio

    @property
    def too_sure(self) -> float:
        return self.error - self.predicted

    @property
    def behind(self) -> float:
        return self.error - self.rival


@torch.no_grad()
def by_epoch(tracker: Tracker, sounded: Sounded) -> tuple[Tensor, Tensor]:
    """The NMSE and the predicted NMSE, [T]. A lost packet has no phase to be judged by, and gets NaN."""
    track, (pilots, truth) = tracker(**sounded.pilots._asdict()), sounded
    size = power(truth).sum((2, 3)).masked_fill(~pilots.y.any(-1), torch.nan)[0]
    return power(track.H_hat - truth)[0].sum((1, 2)) / size, track.H_variance[0].sum((1, 2)) / size


def scored(tracker: Tracker, sounded: Sounded, first: int = SCORED_FROM) -> tuple[float, float]:
    """Their means in dB, from the `first` epoch on."""
    arrived = sounded.pilots.y[0, first:].any(-1)
    error, predicted = (float(decibels(part[first:][arrived].mean())) for part in by_epoch(tracker, sounded))
    return error, predicted


def result_of(tracker: Tracker, rivals: Mapping[str, Tracker], case: Case, first: int = SCORED_FROM) -> Result:
    rival = min(scored(each, case.real, first)[0] for each in rivals.values())
    return Result(*scored(tracker, case.real, first), rival, scored(tracker, case.ideal, first)[0])


def scored_case(model: str, seed: int, draws: str, number: int) -> tuple[Result, dict[str, str]]:
    """And its description. A worker process runs this."""
    torch.set_num_threads(1)
    case = draw_case(seed, number, draws)
    return result_of(loaded(model), {name: loaded(name) for name in RIVALS}, case), case.description


def summary(results: Sequence[Result]) -> dict[str, str]:
    too_sure, behind = (np.array([getattr(each, name) for each in results]) for name in ("too_sure", "behind"))
    return {
        "cases": str(len(results)),
        f"over {TOO_SURE_DB} dB too sure": f"{np.mean(too_sure > TOO_SURE_DB):.1%}",
        f"over {FAR_TOO_SURE_DB} dB": str(np.sum(too_sure > FAR_TOO_SURE_DB)),
        f"over {TOO_HUMBLE_DB} dB too humble": f"{np.mean(too_sure < -TOO_HUMBLE_DB):.1%}",
        f"over {BEHIND_DB} dB behind a rival": f"{np.mean(behind > BEHIND_DB):.1%}",
        "mean lead, dB": f"{-behind.mean():.1f}",
        "mean loss to the radio, dB": f"{np.mean([each.error - each.ideal for each in results]):.1f}",
    }
