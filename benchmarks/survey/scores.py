"""Score one case, and sum up many."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.survey.cases import Case, Sounded
from unfolded_et.analysis.metrics import decibels
from unfolded_et.sensing.tensors import power
from unfolded_et.tracking.tracker import Tracker

SCORED_FROM = 16
RIVALS = "interpolate", "denoise"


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
def scored(tracker: Tracker, sounded: Sounded, first: int = SCORED_FROM) -> tuple[float, float]:
    """The NMSE and the predicted NMSE. A lost packet has no phase to be judged by, and is left out."""
    track, (pilots, truth) = tracker(**sounded.pilots._asdict()), sounded
    counted = pilots.y.any(-1) & (torch.arange(truth.shape[1]) >= first)
    error, predicted = (
        float(decibels((part.sum((2, 3)) / power(truth).sum((2, 3)))[counted].mean()))
        for part in (power(track.H_hat - truth), track.H_variance)
    )
    return error, predicted


def result_of(tracker: Tracker, rivals: Mapping[str, Tracker], case: Case, first: int = SCORED_FROM) -> Result:
    rival = min(scored(each, case.real, first)[0] for each in rivals.values())
    return Result(*scored(tracker, case.real, first), rival, scored(tracker, case.ideal, first)[0])


def summary(results: Sequence[Result]) -> dict[str, str]:
    too_sure, behind = (np.array([getattr(each, name) for each in results]) for name in ("too_sure", "behind"))
    return {
        "cases": str(len(results)),
        "over 3 dB too sure": f"{np.mean(too_sure > 3):.1%}",
        "over 10 dB": str(np.sum(too_sure > 10)),
        "over 5 dB too humble": f"{np.mean(too_sure < -5):.1%}",
        "over 1 dB behind a rival": f"{np.mean(behind > 1):.1%}",
        "mean lead, dB": f"{-behind.mean():.1f}",
        "mean loss to the radio, dB": f"{np.mean([each.error - each.ideal for each in results]):.1f}",
    }
