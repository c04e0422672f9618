"""Fit the calibration of `learned`'s variance, on draws as wide as the survey's. It is the last step of `make weights`.

The calibration changes no belief about the channel, so the links are tracked once, and the network is fitted to
that record.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import unfolded_et as et
from benchmarks.survey.cases import EPOCHS
from benchmarks.survey.scores import SCORED_FROM
from unfolded_et.atomic import replacing
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.calibration import Calibration
from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.reports.console import progress
from unfolded_et.models.checkpoint import write_checkpoint
from unfolded_et.models.loading import own_random_numbers, training_runs
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.tensors import power
from unfolded_et.training.batches import Batch, Conditions, draw_batch
from unfolded_et.training.wideband import WidebandSource

SOURCE = WidebandSource(
    links=240,
    tones=(12, 816),
    most_bins=2048,
    event_share=0.15,
    pilot_kinds=(*["srs"] * 24, *["beams"] * 3, *["random"] * 3),  # type: ignore[arg-type]
)
CONDITIONS = Conditions(
    snr_db=(-5, 35),
    pilot_share=(0.1, 0.4),
    nominal_share=0.0,
    combs=(1, 1, 2, 2, 4, 8),
    hops=(1, 1, 1, 1, 1, 2, 3, 4, 4, 4, 8, 17),
    moving_share=0.15,
    repeated_share=0.25,
    reallocated_share=0.2,
    untold_share=0.25,
    fixed_noise_share=0.9,
    wifi_share=0.0,
    radio_share=0.8,
)
WIDE_BAND = 48  # tones; on fewer, the controller is surer and quicker at pilots that the antennas do not share
STRETCHES = (slice(0, 4), 0.15), (slice(4, 8), 0.15), (slice(8, SCORED_FROM), 0.3), (slice(SCORED_FROM, EPOCHS), 1.0)
HUMBLE, KNEE, BY_EPOCH = 0.1, 0.7, 0.2  # in logs: the aim lies that far on the safe side, and outliers count linearly
STEPS, RATE, DECAY, HELD_BACK = 200, 0.008, 3.0, 0.2


class Record(NamedTuple):
    """Of one link or of several, by epoch. Powers are over the channel's, and zero for a lost packet."""

    features: Tensor
    error: Tensor
    variance: Tensor  # the Gaussian model's
    phase_variance: Tensor
    rest: Tensor  # of the predicted error


@cache
def _uncalibrated(model: str, out: Path) -> tuple[Twin, Calibration, WidebandSource]:
    torch.set_num_threads(1)
    with own_random_numbers():
        twin = et.load(model, changes={"spectral.audited": True, "spectral.wide_band": WIDE_BAND})
        assert isinstance(twin, Twin) and twin.spectral is not None
        twin.spectral.inference.audit = calibration = Calibration(twin.spectral.settings.width // 2).requires_grad_(
            False
        )
    return twin, calibration, replace(SOURCE, cache=str(out))


@torch.no_grad()
def recorded(model: str, out: Path, number: int) -> Record | None:
    """None for pilots that the controller takes. It is kept in `out`, so that a run can go on."""
    if (path := out / "links" / f"{number}.pt").exists():
        return Record(*found) if (found := torch.load(path)) else None
    twin, calibration, source = _uncalibrated(model, out)
    batch = draw_batch([(source, 1.0)], 1, EPOCHS, CONDITIONS, np.random.default_rng([source.seed, number]))
    assert isinstance(batch, Batch)
    seen: list[Tensor] = []
    state, rows = None, []
    with calibration.register_forward_pre_hook(lambda _, given: seen.append(given[0][0])):
        for t, x in enumerate(batch.x[0]):
            state = RadioState.of(twin.step(state, **batch.pilots.epoch(t)._asdict()))
            if not isinstance(belief := state.belief, SpectralBelief):
                break
            sure = replace(state, belief=replace(belief, phase_variance=0 * belief.phase_variance))
            gaussian = replace(
                sure, receiver=state.receiver and state.receiver._replace(error=0 * state.receiver.error)
            )
            whole, without_phase_variance, variance = (each.variance.sum() for each in (state, sure, gaussian))
            parts = torch.stack(
                [
                    power(state.x_hat - x).sum(),
                    variance,
                    whole - without_phase_variance,
                    without_phase_variance - variance,
                ]
            )
            rows.append((seen[-1], *(parts.relu() / power(x).sum() * batch.pilots.y[0, t].any()).nan_to_num(posinf=0)))
    columns = [torch.stack(column) for column in zip(*rows, strict=True)]
    with replacing(path) as scratch:
        torch.save(columns, scratch)
    return Record(*columns) if columns else None


def predicted(calibration: Calibration, record: Record) -> Tensor:
    """[links, T]. Factors act on the odds against the channel's power, as they do in the twin."""
    factors = calibration.log_factors(record.features.flatten(0, 1)).exp().view(2, *record.error.shape)
    shares = torch.stack([record.variance, record.phase_variance])
    return record.rest + (shares * factors / (1 + shares.clamp_max(1) * (factors - 1))).sum(0)


def loss_of(calibration: Calibration, record: Record) -> Tensor:
    """In logs, since a Gaussian likelihood would let a few wrong links raise the variance of all that look alike."""

    def miss(error: Tensor, claim: Tensor) -> Tensor:
        ratio = ((error + 1e-8) / (claim + 1e-8)).log() + HUMBLE
        return ((ratio.square() + KNEE**2).sqrt() - KNEE).mean()

    claim = predicted(calibration, record)
    stretches = (weight * miss(record.error[:, t].sum(1), claim[:, t].sum(1)) for t, weight in STRETCHES)
    return sum(stretches, BY_EPOCH * miss(record.error, claim))


def fit(calibration: Calibration, record: Record) -> dict[str, float]:
    """In place, to the weights that suit the last links best, which take no part in the steps."""
    first = round((1 - HELD_BACK) * len(record.error))
    own, held = (Record._make(part[links] for part in record) for links in (slice(first), slice(first, None)))
    optimizer = torch.optim.AdamW(calibration.requires_grad_().parameters(), RATE, weight_decay=DECAY)
    losses, best = [], {}
    for _ in range(STEPS):
        losses.append(float(loss_of(calibration, held).detach()))
        if losses[-1] == min(losses):
            best = deepcopy(calibration.state_dict())
        optimizer.zero_grad()
        loss_of(calibration, own).backward()
        optimizer.step()
    calibration.load_state_dict(best)
    return {"steps": int(np.argmin(losses)), "held_loss_before": losses[0], "held_loss": min(losses)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.survey.calibration", description=__doc__)
    parser.add_argument("--model", default="runs/learned-variance/model.pt", help="default: %(default)s")
    parser.add_argument("--links", type=int, default=1000, help="default: %(default)s")
    parser.add_argument("--workers", type=int, default=2, help="processes; default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("runs/learned-calibrated"), help="default: %(default)s")
    given, records = parser.parse_args(), []
    twin, calibration, source = _uncalibrated(given.model, given.out)
    print(f"Drew {len(source.pool)} Sionna links.")
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool, progress("Links", given.links) as advance:
        for record in pool.map(partial(recorded, given.model, given.out), range(given.links)):
            records += [record] if record else []
            advance(1)
    found = fit(calibration, Record._make(map(torch.stack, zip(*records, strict=True))))
    run = {"twin": given.model, "fitted": "calibration", "links": len(records), **found}
    write_checkpoint(given.out / "model.pt", twin, run | {"earlier": training_runs(given.model)})
    print(f"Loss on held-back links: {found['held_loss_before']:.3f} before, {found['held_loss']:.3f} after.")
    print(f"Wrote {given.out / 'model.pt'}")


if __name__ == "__main__":
    main()
