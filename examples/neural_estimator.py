"""Train a small recurrent network on a comb, and compare it with the twin and the baselines."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

import unfolded_et as et
from unfolded_et.cli import main as command


def power(z: Tensor) -> Tensor:
    return (z * z.conj()).real


def to_tones(z: Tensor) -> Tensor:
    return torch.fft.fft(z, norm="ortho")


def to_delays(z: Tensor) -> Tensor:
    return torch.fft.ifft(z, norm="ortho")


def fitted(miss: Tensor, gain: Tensor, mask: Tensor) -> Tensor:
    """Two gradient steps on the pilots' `miss`, with a `gain` per bin. None overshoots, which keeps tracking stable."""
    step = torch.zeros_like(miss)
    for _ in range(2):
        more = gain * miss
        seen, reach = mask * to_tones(more), (gain * power(miss)).sum(-1, keepdim=True) + 1e-3
        length = reach / reach.maximum(power(seen).sum(-1, keepdim=True))
        step, miss = step + length * more, miss - length * to_delays(seen)
    return step


def agreement(a: Tensor, b: Tensor) -> list[Tensor]:
    """Their correlation, free of units and of a common phase."""
    ratio = a * b.conj() * (2 / (power(a) + power(b) + 1))
    return [ratio.real, ratio.imag]


class Estimator(nn.Module):
    """Each angle-delay bin has a value and a trend. A recurrent network, shared by the bins, sets their gains."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.read, self.remember = nn.Linear(16, 2 * width), nn.Linear(width, 2 * width, bias=False)
        self.by_delay, self.by_angle = nn.Linear(width, 2 * width), nn.Linear(width, 2 * width)
        self.head = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 9))
        self.trust = nn.Sequential(nn.Linear(width + 4, width), nn.SiLU(), nn.Linear(width, 3))

    def forward(self, y: Tensor, **pilots: Any) -> tuple[Tensor, Tensor]:
        return self.track(y, **pilots)[:2]

    def track(
        self,
        y: Tensor,
        noise_var: Tensor,
        pilot_index: Tensor,
        grid: tuple[int, int],
        array: tuple[int, ...] | None = None,
        beams: Tensor | None = None,
        ahead: int = 0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """H_hat, H_variance and the prediction `ahead`, each [B,T,A,K], from combs, hops or DFT beams."""
        (antennas, tones), unit = grid, noise_var[:, :1, None, None].sqrt()
        angles = torch.ones(1, 1, dtype=y.dtype)
        for size in array or (antennas,):
            angles = torch.kron(angles, torch.fft.fft(torch.eye(size), norm="ortho").contiguous())
        view = angles if beams is None else angles @ beams.mH
        rows = y.new_zeros(*y.shape[:2], view.shape[-1] * tones).scatter(-1, pilot_index, y).unflatten(-1, (-1, tones))
        # Spare tones keep the band's two edges apart, which a plain DFT would join.
        spare = tones // 4
        heard, sounded = (pad(z, (spare, spare)) for z in (view @ rows / unit, power(view) @ (rows != 0).float()))
        delay = torch.fft.fftfreq(tones + 2 * spare)
        ramps = torch.exp(2j * math.pi * torch.linspace(-1.5, 1.5, 31)[:, None] * delay.sort().values * 1.5)
        place = (30 * delay).asinh() / 2, (30 * delay).abs().log1p() / 2

        state = torch.zeros_like(heard[:, 0]).expand(2, -1, -1, -1)  # value and trend, each [B,A,D]
        hidden, results = y.real.new_zeros(*state.shape[1:], self.remember.in_features), []
        for t, (z, mask) in enumerate(zip(heard.unbind(1), sounded.unbind(1), strict=True)):
            on_tones = to_tones(state)
            on_tones = on_tones * self.aligned(z, mask * on_tones[0], ramps, hidden)
            (value, trend), miss = to_delays(on_tones), to_delays(z - mask * on_tones[0])
            share = mask.mean(-1, keepdim=True)
            levels = [power(miss) / (share + 1e-3), power(value), power(trend)]
            levels += [(level.roll(1, -1) + level.roll(-1, -1)) / 2 for level in levels[:2]]
            features = [level.log1p() / 4 for level in levels] + [*place, share, share.new_tensor(1 / (1 + t))]
            features += [share > 0.01, *agreement(miss, value), *agreement(miss, trend), *agreement(trend, value)]
            mixed = self.read(torch.stack(torch.broadcast_tensors(*features), -1)) + self.remember(hidden)
            mixed = mixed + (self.by_delay(hidden.mean(1, keepdim=True)) + self.by_angle(hidden.mean(2, keepdim=True)))
            gate, candidate = mixed.chunk(2, -1)
            hidden = torch.lerp(hidden, silu(candidate).clamp_max(6), gate.sigmoid())
            gain, lead, side, keep, turn, persist, bend, pull, doubt = self.head(hidden).movedim(-1, 0).contiguous()

            step = fitted(miss, (2 * gain).sigmoid() / (share + 1e-3), mask)
            value, trend = value + step, trend + torch.complex((lead - 1).sigmoid(), 0.5 * side.tanh()) * step
            rotation, inertia = (
                torch.polar((2 * keep + 3).sigmoid(), 0.2 * turn),
                torch.polar(persist.sigmoid(), 0.3 * bend),
            )
            path = [(value, trend)]
            for _ in range(max(ahead, 1)):
                value, trend = path[-1]
                trend = inertia * trend - 0.2 * (pull - 3).sigmoid() * value
                path.append((rotation * value + trend, trend))
            state, variance = torch.stack(path[1]), (3 * doubt).clamp(-20, 20).exp().mean((1, 2), keepdim=True)
            results.append((path[0][0], variance, path[ahead][0]))

        now, variance, later = (torch.stack(column, 1) for column in zip(*results, strict=True))
        now, later = (angles.mH @ to_tones(z)[..., spare : spare + tones] * unit for z in (now, later))
        return now, (variance * unit.square()).expand(now.shape), later

    def aligned(self, z: Tensor, expected: Tensor, ramps: Tensor, hidden: Tensor) -> Tensor:
        """The factor [B,1,K] on the forecast: a learned blend of none, the best phase, and that with timing."""
        with torch.no_grad():
            match = (z * expected.conj()).sum(1) @ ramps.mH
            best, plain = match.abs().argmax(-1), match[:, len(ramps) // 2]
            timed, size = match.gather(-1, best[:, None])[:, 0], power(expected).sum((1, 2)) + 1
            fits = torch.stack([plain.real, plain.abs(), timed.abs()], -1) / size[:, None]
            clues = torch.cat(
                [fits[:, :1].clamp(-2, 2), (fits.diff().clamp(0, 2) + 1e-4).log() / 4, size.log()[:, None] / 8], -1
            )
        none, phase, both = (3 * self.trust(torch.cat([hidden.mean((1, 2)), clues], -1))).softmax(-1).mT
        return ((none + phase * plain.sgn())[:, None] + (both * timed.sgn())[:, None] * ramps[best]).unsqueeze(1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("channels", nargs="?", default="comb", help="a protocol's name or file (default: %(default)s)")
    parser.add_argument("--links", type=int, default=96, help="to train on (default: %(default)s)")
    parser.add_argument("--batches", type=int, default=120, help="default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("runs/neural"), help="default: %(default)s")
    given, more = parser.parse_known_args(arguments)  # the rest go to the trainer

    # Another seed than the protocol's, so that the comparison is on links that training has not seen.
    et.simulate(given.channels, file := given.out / "links.npz", channels_only=True, trajectories=given.links, seed=1)
    conditions = "{pilot_kinds: [srs], combs: [2], hops: [1], moving_share: 0, fixed_noise_share: 1, snr_db: [5, 15]}"
    options = ["--config=network", f"--model.twin={__file__}:Estimator", f"--trainer.default_root_dir={given.out}"]
    options += [f"--data.files+={file}", f"--data.conditions={conditions}", f"--data.batches={given.batches}"]
    if status := command(["train", "fit", *options, "--trainer.max_epochs=1", *more]):
        raise SystemExit(status)

    models = {"neural": et.load(given.out / "model.pt", network=Estimator())}
    et.compare(
        given.channels, models | {name: name for name in ("learned", "denoise", "interpolate")}, given.out, verbose=True
    )


if __name__ == "__main__":
    main()
