"""Train `unrolled` in a plain PyTorch loop on what the channel is for: the sum rate of a zero-forcing precoder.

Four users are served two soundings after their last pilots. A second twin trains on the NMSE, with the same batches.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import unfolded_et as et
from unfolded_et.analysis.metrics import interval

USERS, AHEAD, SETTLED, SNR = 4, 2, 12, 10.0
SRS = Path(__file__).with_name("srs.yaml")


def sum_rate(predicted: Tensor, true: Tensor) -> Tensor:
    """[groups] in bit/s/Hz, for channels [groups × USERS, T, A, K] of unit mean power."""
    guess, channel = (h.unflatten(0, (-1, USERS)).permute(0, 2, 4, 1, 3) for h in (predicted, true))  # [..., user, A]
    precoder = torch.linalg.solve(guess @ guess.mH + 1e-3 * torch.eye(USERS), guess).mH
    precoder = precoder / torch.linalg.vector_norm(precoder, dim=-2, keepdim=True)
    received = torch.view_as_real(channel @ precoder).square().sum(-1) * SNR / USERS
    wanted = received.diagonal(0, -2, -1)
    return torch.log2(1 + wanted / (1 + received.sum(-1) - wanted)).sum(-1).mean((1, 2))


def log_nmse(predicted: Tensor, true: Tensor) -> Tensor:
    return torch.view_as_real(predicted - true).square().sum(-1).mean((1, 2, 3)).log()


def predictions(twin: torch.nn.Module, pilots: dict, channel: Tensor) -> tuple[Tensor, Tensor]:
    """Those of settled links, and the channels that they are for. Gradients reach back to epoch SETTLED."""

    def during(epochs: slice) -> dict:
        return {name: value[:, epochs] if torch.is_tensor(value) else value for name, value in pilots.items()}

    with torch.no_grad():
        state = twin(**during(slice(SETTLED))).state
    track = twin(**during(slice(SETTLED, -AHEAD)), state=state, ahead=AHEAD)
    size = channel.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
    return track.H_ahead / size, channel[:, SETTLED + AHEAD :] / size


def trained(loss: Callable[[Tensor, Tensor], Tensor], links: Tensor, steps: int) -> torch.nn.Module:
    twin = et.load("unrolled").requires_grad_().train()
    optimiser = torch.optim.Adam(twin.parameters(), 1e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        chosen = torch.randperm(len(links), generator=torch.Generator().manual_seed(step))[: 3 * USERS]
        batch = et.simulate(links[chosen], pilot_kind="srs", hops=4, noise="fixed", seed=step)
        optimiser.zero_grad()
        loss(*predictions(twin, *batch)).mean().backward()
        torch.nn.utils.clip_grad_norm_(twin.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return twin.eval()


def main(arguments: list[str] | None = None) -> dict[str, Tensor]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60, help="default: %(default)s")
    parser.add_argument("--groups", type=int, default=24, help="of users, to test on (default: %(default)s)")
    given = parser.parse_args(arguments)
    _, links = et.simulate(SRS, trajectories=2 * USERS * given.groups, seed=1)
    twins = {
        "trained on NMSE": trained(log_nmse, links, given.steps),
        "trained on the sum rate": trained(lambda *pair: -sum_rate(*pair), links, given.steps),
        "as shipped": et.load("unrolled"),
    }
    test = et.simulate(SRS, trajectories=USERS * given.groups)
    with torch.no_grad():
        rates = {name: sum_rate(*predictions(twin, *test)) for name, twin in twins.items()}
    for name, rate in rates.items():
        gain, width = interval(rate - rates["trained on NMSE"])
        print(f"{name:24}{rate.mean():6.2f} bit/s/Hz, {gain:+.2f} ±{width:.2f} on the first")
    return rates


if __name__ == "__main__":
    main()
