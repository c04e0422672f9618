"""Train the tables' neural estimator, on other links of the same cases, pilots, SNR and radios.

Under torchrun each process draws links of its own, and a step takes their mean gradient.
"""

import argparse
import math
import os
import time
from copy import deepcopy
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch import Tensor, distributed

from benchmarks.headline.cases import AHEAD, CASES, EPOCHS, RADIOS, SETTLED, TRAINING_SEED, WEIGHTS, Case
from examples.neural_estimator import Estimator
from unfolded_et.analysis.metrics import interval_db, nmse
from unfolded_et.atomic import replacing
from unfolded_et.channels.paths import Paths
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.models.checkpoint import write_checkpoint
from unfolded_et.models.own import OwnModel, as_keywords
from unfolded_et.sensing.grid import to_bins
from unfolded_et.training.losses import tracking_loss
from unfolded_et.twin.inputs import Observation

BATCH, HELD_BACK, FIRST_JUDGED = 2, 8, 8  # links; links of each case; the first epoch in the loss
WIDTH = 50  # which gives it more weights than `unrolled` has
EXCERPT = 28  # epochs
WARM_UP, VALIDATED_EVERY, CALIBRATION = 60, 600, 0.05


def answers(network: Estimator, truth: Trajectories, pilots: Observation, ahead: int) -> tuple[Tensor, ...]:
    """The estimate and its variance [B,T,N]; with `ahead`, also the predictions and their truth [B,T - ahead,N]."""
    now, variance, later = network.track(**as_keywords(pilots), ahead=ahead)
    if not ahead:
        return to_bins(now), variance.flatten(2)
    predicted = to_bins(later[:, :-ahead])
    targets = [truth.later(t, ahead, each) for t, each in enumerate(predicted.unbind(1))]
    return to_bins(now), variance.flatten(2), predicted, torch.stack(targets, 1)


def loss_of(network: Estimator, case: Case, radio: str, pool: list[Paths], rng: np.random.Generator) -> Tensor:
    """The twins' loss, on fresh noise and radios. A link that runs backwards is as likely as the link itself."""
    drawn = [pool[link] for link in rng.choice(len(pool), BATCH, replace=False)]
    drawn = [link._replace(gains=link.gains.flip(-1)) if rng.random() < 0.5 else link for link in drawn]
    first = int(rng.integers(EPOCHS - EXCERPT + 1))
    links = case.rendered(drawn, slice(first, first + EXCERPT))
    truth, pilots = links.through(read_radio(radio), case.sounding, int(rng.integers(2**20, 2**31)))
    now, variance, *later = (part[:, FIRST_JUDGED:] for part in answers(network, truth, pilots, AHEAD * case.predicts))
    loss = tracking_loss(now, variance, truth.x[:, FIRST_JUDGED:], CALIBRATION)
    return loss + 0.5 * tracking_loss(later[0], torch.ones_like(later[0].real), later[1], 0.0) if later else loss


@torch.no_grad()
def validated(network: Estimator, pools: dict[str, list[Paths]]) -> dict[str, float]:
    errors = {}
    for (name, pool), radio in product(pools.items(), RADIOS):
        truth, pilots = CASES[name].rendered(pool[:HELD_BACK]).through(read_radio(radio), CASES[name].sounding, 1)
        errors[f"{name}, {radio}"] = interval_db(nmse(answers(network, truth, pilots, 0)[0], truth.x)[:, SETTLED:]).mean
    return errors


def _summed(tensors: list[Tensor]) -> None:
    """In place, over all processes."""
    if distributed.is_initialized():
        for each in tensors:
            distributed.all_reduce(each)


def _saved(path: Path, content: Any) -> None:
    with replacing(path) as scratch:
        torch.save(content, scratch)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.headline.train", description=__doc__)
    parser.add_argument("--steps", type=int, default=94_000, help="default: %(default)s")
    parser.add_argument("--links", type=int, default=768, help="of each case (default: %(default)s)")
    parser.add_argument("--rate", type=float, default=0.003, help="the peak learning rate (default: %(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/headline-network"), help="a run in it is resumed")
    given = parser.parse_args(arguments)
    if given.links < HELD_BACK + BATCH or given.steps < 1:
        parser.error(f"give at least one step and {HELD_BACK + BATCH} links")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if processes > 1:
        distributed.init_process_group("gloo")
    if not (drawn := given.out / f"links-{given.links}.pt").exists():
        _saved(drawn, {name: list(map(tuple, case.training_paths(given.links))) for name, case in CASES.items()})
    pools = {name: [Paths(*link) for link in pool] for name, pool in torch.load(drawn).items()}

    network, turns = Estimator(WIDTH), list(product(RADIOS, CASES))
    optimizer = SOAP(network.parameters(), given.rate, betas=(0.9, 0.99), weight_decay=0.0)
    run: dict[str, Any] = {"steps": 0, "best": math.inf, "cpu_seconds": 0.0}
    if (last := given.out / "last.pt").exists():
        run = torch.load(last)
        network.load_state_dict(run["network"])
        optimizer.load_state_dict(run["optimizer"])
    began, before = time.process_time(), run["cpu_seconds"]
    for step in range(run["steps"], given.steps):
        radio, name = turns[step % len(turns)]
        optimizer.zero_grad()
        rng = np.random.default_rng([TRAINING_SEED, step, rank])
        (loss_of(network, CASES[name], radio, pools[name][HELD_BACK:], rng) / processes).backward()
        _summed([each.grad for each in network.parameters() if each.grad is not None])
        optimizer.param_groups[0]["lr"] = given.rate * min(1, (step + 1) / WARM_UP, 2 * (1 - step / given.steps))
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()
        if (step + 1) % VALIDATED_EVERY == 0 or step + 1 == given.steps:
            _summed([seconds := torch.tensor(time.process_time() - began)])
            if rank:
                continue
            errors = validated(network, pools)
            print(f"step {step + 1}:", "; ".join(f"{name} {error:.1f}" for name, error in errors.items()), flush=True)
            spent = {"steps": step + 1, "cpu_seconds": before + float(seconds)}
            if (mean := sum(errors.values()) / len(errors)) < run["best"]:
                record = spent | {"links": given.links * len(CASES), "learning_rate": given.rate, "validation": errors}
                write_checkpoint(given.out / WEIGHTS.name, OwnModel(deepcopy(network)), record)
            run = spent | {"best": min(mean, run["best"])}
            _saved(last, run | {"network": network.state_dict(), "optimizer": optimizer.state_dict()})
    if processes > 1:
        distributed.barrier()
        distributed.destroy_process_group()
    if not rank:
        print(f"The best weights are in {given.out / WEIGHTS.name}; give them to the benchmark with --network.")


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
