"""Score trackers by how well they predict withheld pilots."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import interval, interval_db
from unfolded_et.evaluation.recording import Recording, arrived, mean_over
from unfolded_et.evaluation.scoring.expectation import claimed_error
from unfolded_et.evaluation.scoring.truth import CPU
from unfolded_et.evaluation.scoring.withholding import Withholding, withholding
from unfolded_et.models.own import Estimate, Model, OwnModel
from unfolded_et.sensing.tensors import positive, power
from unfolded_et.settings import require
from unfolded_et.twin.parts import map_tensors
from unfolded_et.twin.state import TwinState

LEAST_SIGNAL = 0.1  # the share of the pilots' power that counts as signal, whatever noise_var says


class PilotScores(NamedTuple):
    """Powers [B,T] per withheld pilot, over the trajectory's signal power per pilot; NaN where none is withheld."""

    miss: Tensor
    noise: Tensor  # zero where it is unknown
    claimed: Tensor
    claimed_overall: Tensor  # the claim on the whole channel, sounded or not

    @property
    def nmse(self) -> Tensor:
        """Unbiased, and so at times below zero."""
        return self.miss - self.noise

    @property
    def miss_db(self) -> float:
        """What searches minimise: it ranks as `nmse` does, and always has a logarithm."""
        return interval_db(self.miss).mean

    def less_noise(self, miss_db: float) -> float:
        """The linear NMSE that a `miss_db` on these pilots stands for."""
        return 10 ** (miss_db / 10) - interval(self.noise).mean


def plan_for(recording: Recording, score_from: int = 0) -> Withholding:
    last = recording.pilots.y.shape[1] - 1
    require(0 <= score_from <= last, f"--score-from is {score_from}; give an epoch from 0 to {last}")
    plan = withholding(recording.pilots, score_from)
    require(bool(plan.withheld.any()), "no pilots can be withheld; a trajectory needs a scored epoch after its first")
    return plan


def _trials(
    model: Model, recording: Recording, withheld: Tensor, known_noise: bool
) -> Iterator[tuple[int, TwinState | Estimate]]:
    """Each epoch that has `withheld` pilots [B,T,M], and what the model knows then, without them."""
    pilots = recording.pilots if known_noise else recording.pilots._replace(noise_var=None)
    present, epochs = arrived(pilots), pilots.y.shape[1]
    if isinstance(model, OwnModel):
        # It has no state to go on from, so it starts again, and sees no later epoch.
        for t in withheld.any(-1).any(0).nonzero()[:, 0].tolist():
            heard = torch.cat([present[:, :t], (present & ~withheld)[:, t : t + 1]], 1)
            so_far = map_tensors(itemgetter((slice(None), slice(t + 1))), pilots)
            yield t, model.answer(so_far._replace(y=so_far.y * heard, mask=heard), recording.x0).epoch(t)
        return
    state = recording.start(model)
    for t in range(epochs):
        epoch = pilots.epoch(t)
        if withheld[:, t].any():
            yield t, model.step(state, **epoch._replace(mask=present[:, t] & ~withheld[:, t])._asdict())
        if t + 1 < epochs:
            state = model.step(state, **epoch._asdict())
            state = replace(state, clock=replace(state.clock, odd_gaps=0))  # the whole file has shown its unit


@torch.no_grad()
def score_withheld(tracker: Model, recording: Recording, withheld: Tensor, known_noise: bool = True) -> PilotScores:
    """Each epoch runs twice from the same state: without the `withheld` [B,T,M], to be scored, and whole, to go on.

    So the link's past is what it would be in use, and no pilot is seen before it has been predicted.
    """
    pilots, present = recording.pilots, arrived(recording.pilots)
    miss, claimed, overall = pilots.y.real.new_zeros(3, *pilots.y.shape[:2])
    for t, trial in _trials(tracker, recording, withheld, known_noise):
        epoch, chosen = pilots.epoch(t), withheld[:, t]
        miss[:, t] = mean_over(power(epoch.y - epoch.operator().apply(trial.x_hat)), chosen)
        claimed[:, t] = claimed_error(trial, epoch, chosen)
        gain = epoch.operator().scaled(chosen).column_energy.mean(-1) / chosen.sum(-1).clamp_min(1)
        overall[:, t] = gain * trial.variance.sum(-1)
    noise = torch.zeros_like(miss) if pilots.noise_var is None else pilots.noise_var
    received, floor = (mean_over(each, present.any(-1)) for each in (mean_over(power(pilots.y), present), noise))
    signal = positive((received - floor).maximum(LEAST_SIGNAL * received)).unsqueeze(-1)
    return PilotScores._make(
        torch.where(withheld.any(-1), each / signal, math.nan).cpu() for each in (miss, noise, claimed, overall)
    )


def score_recording(
    trackers: Mapping[str, Model],
    recording: Recording,
    plan: Withholding,
    *,
    known_noise: bool = True,
    device: torch.device = CPU,
    advance: Callable[[int], None] = lambda trajectories: None,
) -> dict[str, PilotScores]:
    """Score every tracker on the same withheld pilots. `advance` hears of each model's finished trajectories."""
    parts: dict[str, list[PilotScores]] = {name: [] for name in trackers}
    for rows in recording.chunks(trackers):
        part, withheld = recording.part(rows).to(device), plan.withheld[rows].to(device)
        for name, tracker in trackers.items():
            parts[name].append(score_withheld(tracker.to(device), part, withheld, known_noise))
            advance(len(part))
    return {name: PilotScores._make(map(torch.cat, zip(*each, strict=True))) for name, each in parts.items()}
