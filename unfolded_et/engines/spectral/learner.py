"""One unrolled step on a link's spectra.

A cell's score has, on average, the power that its precision says. The ratio of the two, pooled
over some axes, is the fixed-point step on the pilots' likelihood for that factor of the spectra.
Taken as it is, it fits the noise. Small networks, shared by all delays, lines and modes, decide how
widely to pool, how far to step and how fast to forget. They read only ratios free of units and phase.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.spectra import LEAD, Spectra
from unfolded_et.sensing.tensors import affine

DELAY_WIDTHS, DOPPLER_WIDTHS = (1.6, 7.0), (0.9, 3.0)  # of the pooling kernels, in delays and in lines
TILE = 16  # the farthest that a pooling kernel reaches
SUMMARY, CONTEXT, POOLED = 15, 8, 8  # how many features describe a link, reach its parts, and describe a pool
# Each output's value before training. A profile: the logits of its steps on three pools, of its moves towards two
# blurred copies and of its leak, then a drift and the log of the doubt. A plain factor: step, doubt and leak.
DELAY_START = (-2.0, -1.0, -2.0, -3.0, -3.0, -5.0, 0.0, 0.0)
DOPPLER_START = (-1.0, -1.0, -3.0, -3.0, -4.0, -5.0, 0.0, 0.0)
MODE_DELAY_START = (-2.0, -2.0, -3.0, -3.0, -3.0, -2.0, 0.0, 0.0)
PLAIN_START = (-2.0, 0.0, -2.0)
OPEN_START = 1.0  # the logit of how freely the plain factors may move at a Doppler line
POWER_START, TURN_START = (-1.0, -1.0, -3.0), (-2.0, 1.0)


class Circumstances(NamedTuple):
    """What the pilots' pattern and the recent past say of a link, each [B] unless noted."""

    age: Tensor  # epochs since its refresh
    looks: Tensor  # pilots per antenna in the window
    width: Tensor  # and in one sounding
    soundings: Tensor  # how many it takes to hear every sub-band and beam
    unfolding: Tensor  # how many times more delays the window tells apart than one sounding does
    surprise: Tensor  # running log of the innovation's power over its forecast
    sounded: Tensor  # [B, A] whether the window holds any pilots of a mode


class Step(NamedTuple):
    spectra: Spectra
    summary: Tensor  # [B, SUMMARY]
    freedom: Tensor  # [B, D] how many numbers each delay takes from the pilots
    turn_rate: Tensor  # [B] for the spatial modes
    turn_doubt: Tensor  # [B]


class Network(nn.Module):
    """Two hidden layers. It starts out constant, at `start`."""

    def __init__(self, inputs: int, width: int, start: tuple[float, ...], context: int = 0) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(inputs, width), nn.Linear(width, width)
        self.context = nn.Linear(context, width, bias=False) if context else None
        self.last = nn.Linear(width, len(start))
        with torch.no_grad():
            self.last.weight[torch.tensor(start).isfinite()] = 0
            self.last.bias.copy_(torch.tensor(start).nan_to_num())

    def forward(self, features: Tensor, context: Tensor | None = None) -> Tensor:
        """features [B, inputs, ...] and context [B, context] -> [B, outputs, ...]."""
        offset: Tensor = self.first.bias
        if self.context is not None and context is not None:
            offset = linear(context, self.context.weight.to(context), offset.to(context))
        hidden = silu(affine(self.first.weight, features.reshape(*features.shape[:2], -1), offset))
        outputs = affine(self.last.weight, silu(affine(self.second.weight, hidden, self.second.bias)), self.last.bias)
        return outputs.view(len(features), -1, *features.shape[2:])


class Pools(NamedTuple):
    """A profile's evidence as it is and under two blurs, along axis 1."""

    found: Tensor  # [B, 3, ...] the scores' power, times the cells'
    expected: Tensor  # [B, 3, ...] the precisions, likewise
    roughness: Tensor  # [B, 2, ...] the log of the blurred profile over the profile

    @classmethod
    def of(cls, evidence: Tensor, profile: Tensor, widths: tuple[float, ...]) -> "Pools":
        profile = profile + 1e-12
        blurs = blurred(torch.cat([evidence, profile.unsqueeze(0)]), widths)
        return cls(blurs[0], blurs[1], (blurs[2, :, 1:] / profile.unsqueeze(1)).log())

    def features(self) -> Tensor:
        """[B,POOLED,...]."""
        excess = log_ratio(self.found, self.expected, 1e-3).clamp(-3, 5)
        return torch.cat([excess, _log(self.expected) / 3, self.roughness / (0.25 * self.roughness.abs() + 1)], 1)

    def step(self, controls: Tensor, factor: Tensor) -> Tensor:
        """The change of a log `factor`, under `controls` [B,8,...] in the order of DELAY_START."""
        gates, drift, doubt = controls.split_with_sizes([6, 1, 1], 1)
        excess = log_ratio(self.found, self.expected, 0.3 * doubt.clamp(-5, 5).exp()).clamp(-4, 5)
        moves = torch.cat([1.5 * excess, 0.5 * self.roughness.clamp(-4, 6), -factor.unsqueeze(1)], 1)
        return (gates.sigmoid() * moves).sum(1).add(drift.squeeze(1).tanh(), alpha=0.4)


class Learner(nn.Module):
    """`layers` share the networks, and each has learned values of its own that steer them."""

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.layer_values = nn.Parameter(torch.zeros(layers, CONTEXT))
        free = (torch.nan,) * CONTEXT
        self.link = Network(SUMMARY, width, (*free, *POWER_START, *PLAIN_START, *TURN_START), CONTEXT)
        self.delay = Network(POOLED + 8, width, (*DELAY_START, *PLAIN_START), CONTEXT)
        self.doppler = Network(POOLED + 8, width, (*DOPPLER_START, OPEN_START), CONTEXT)
        self.mode_delay = Network(POOLED + 6, width // 2, (*MODE_DELAY_START, *PLAIN_START), CONTEXT)

    def forward(
        self, spectra: Spectra, cells: Tensor, found: Tensor, expected: Tensor, link: Circumstances, layer: int
    ) -> Step:
        """`found` and `expected` [B,V,A,D] are the scores' power and the precisions, times the cells' power.

        The `cells` are given over their modes' noise.
        """
        both = torch.stack([found, expected])
        by_mode_delay, by_doppler_delay, by_doppler_mode = both.sum(2), both.sum(3), both.sum(4)
        by_delay, by_mode, by_doppler = by_mode_delay.sum(2), by_mode_delay.sum(3), by_doppler_mode.sum(3)
        power = cells.sum(1)
        mode_power, doppler_power = power.sum(-1), cells.sum((2, 3))
        total = mode_power.sum(-1, keepdim=True)
        mode_share, delay_share, doppler_share = mode_power / total, power.sum(1) / total, doppler_power / total
        shift, width = doppler_lines(cells.dtype, cells.device)
        deviation = (shift - (doppler_share * shift).sum(-1, keepdim=True)).square()
        doppler_spread = (doppler_share * deviation).sum(-1, keepdim=True)
        position, in_use, antennas = spectra.position, spectra.in_use, cells.shape[2]
        looks, reach = link.looks.clamp_min(1).unsqueeze(-1), spectra.reach.unsqueeze(-1)

        found_sum, expected_sum = by_mode.sum(-1, keepdim=True)
        ratios = [
            total / antennas,
            expected_sum / (looks * antennas),
            1e3 * doppler_spread,
            mode_share.amax(-1, keepdim=True),
            delay_share.square().sum(-1, keepdim=True) * reach,
            100 * (delay_share * (position > 0.5)).sum(-1, keepdim=True),
            torch.full_like(total, antennas),
            reach / (2 * link.width.unsqueeze(-1)),
            torch.stack([link.width / 48, link.soundings, link.unfolding, link.looks / link.width], -1),
        ]
        others = log_ratio(found_sum, expected_sum, 1e-3)[:, 0], link.surprise, 3 / (3 + link.age)
        summary = torch.cat([_log(torch.cat(ratios, -1)) / 3, torch.stack(others, -1).clamp(-3, 3)], -1)
        controls = self.link(summary, self.layer_values[layer].to(summary).expand(len(summary), -1))
        context, for_power, for_doppler_mode, for_turn = controls.split_with_sizes([CONTEXT, 3, 3, 2], 1)

        # The link's delay profile
        weights = (spectra.log_delay_profile().masked_fill(~in_use, -torch.inf)).softmax(-1)
        pools, before = Pools.of(by_delay, weights, DELAY_WIDTHS), delay_share.cumsum(-1)
        learned = spectra.delay[:, : position.shape[-1]]
        levels = torch.stack(
            [delay_share * reach, delay_share * total * looks / antennas, before, (1 - before).relu()], 1
        )
        places = torch.stack([learned / 4, (10 * position).asinh() / 2, position > 1 - LEAD, position.clamp_max(2)], 1)
        delay_features = torch.cat([pools.features(), _log(levels, 1e-6) / 4, places], 1)
        for_delay, for_doppler_delay = self.delay(delay_features, context).split_with_sizes([8, 3], 1)
        delay_step = _centred(pools.step(for_delay, learned), weights)
        delay = spectra.delay + pad(delay_step * in_use, (0, spectra.delay.shape[-1] - in_use.shape[-1]))

        # Its Doppler spectrum
        weights = spectra.log_doppler_profile().softmax(-1)
        density = weights / width
        pools, before = Pools.of(by_doppler, density, DOPPLER_WIDTHS), doppler_share.cumsum(-1)
        pooled = pools.features()
        tail = before.minimum(1 - before).relu()
        levels = torch.stack([density, density.flip(-1), deviation / (doppler_spread + 1e-6), tail], 1)
        aliased = (2 * shift.abs() * link.soundings.unsqueeze(-1)).clamp_max(2)
        places = torch.stack([spectra.doppler / 4, 4 * shift.abs().expand_as(tail), aliased, pooled[:, 1].flip(-1)], 1)
        features = torch.cat([pooled, _log(levels, 1e-5) / 4, places], 1)
        for_doppler, openness = self.doppler(features, context).split_with_sizes([8, 1], 1)
        doppler = spectra.doppler + _centred(pools.step(for_doppler, spectra.doppler), weights)

        # Each mode's delays
        pools = Pools.of(by_mode_delay, spectra.mode_delay.exp() * in_use.unsqueeze(1), DELAY_WIDTHS)
        own = spectra.mode_delay / 2, _log(power * looks.unsqueeze(-1), 1e-5) / 4
        of_delay = delay_features[:, 1:2], delay_step.unsqueeze(1)
        of_mode = (
            log_ratio(by_mode[0], by_mode[1], 1e-2).clamp(-3, 3).unsqueeze(-1),
            _log(mode_share * antennas).unsqueeze(-1) / 3,
        )
        features = torch.cat([pools.features(), torch.stack(torch.broadcast_tensors(*own, *of_delay, *of_mode), 1)], 1)
        for_mode_delay, for_cell = self.mode_delay(features, context).split_with_sizes([8, 3], 1)
        mode_delay = (spectra.mode_delay + pools.step(for_mode_delay, spectra.mode_delay)).clamp(-12, 12)

        # The Doppler spectra of single delays, modes and cells. An alias may fit a path better than
        # its own line does, so the link as a whole has a say in which lines are open to them.
        openness = 2 * openness.mT.sigmoid()
        near_delay = _along_lines(blurred(by_doppler_delay, DELAY_WIDTHS[:1])[:, :, 1])
        doppler_delay = _stepped(spectra.doppler_delay, near_delay, for_doppler_delay.unsqueeze(2), openness)
        doppler_mode = _stepped(
            spectra.doppler_mode, _along_lines(by_doppler_mode), for_doppler_mode[..., None, None], openness
        )
        cell = _stepped(spectra.cell, _along_lines(both), for_cell.unsqueeze(2), openness.unsqueeze(-1))

        rate, doubt, decay = for_power.unsqueeze(-1).unbind(1)
        excess = log_ratio(by_mode[0], by_mode[1], doubt.clamp(-5, 5).exp()).clamp(-4, 5)
        growth = 2 * rate.sigmoid() * excess - 0.1 * decay.sigmoid()
        stepped = spectra._replace(
            power=(spectra.power + growth * link.sounded).clamp(-12, 20),
            delay=delay.clamp(-16, 20),
            doppler=doppler.clamp(-14, 12),
            mode_delay=mode_delay * in_use.unsqueeze(1),
            doppler_delay=doppler_delay,
            doppler_mode=doppler_mode,
            cell=cell,
        )
        turn_rate, turn_doubt = for_turn[:, 0].sigmoid(), for_turn[:, 1].clamp(-5, 7).exp()
        return Step(stepped, summary.detach(), by_delay[1].detach(), turn_rate, turn_doubt)


def _stepped(factor: Tensor, evidence: Tensor, controls: Tensor, openness: Tensor) -> Tensor:
    """A plain factor after its step on `evidence` [2, ...], under `controls` [B,3,...] in the order of PLAIN_START."""
    rate, doubt, leak = controls.unbind(1)
    found, expected = evidence + doubt.clamp(-4, 5).exp()
    return (factor * (-leak).sigmoid() + openness * rate.sigmoid() * (found / expected).log()).clamp(-10, 10)


def _centred(step: Tensor, weights: Tensor) -> Tensor:
    """The `step` less the constant that keeps the sum of a profile with these `weights`."""
    return step - (weights * step.exp()).sum(-1, keepdim=True).log()


def log_ratio(found: Tensor, expected: Tensor, doubt: Tensor | float) -> Tensor:
    return ((found + doubt) / (expected + doubt)).log()


def _log(ratio: Tensor, floor: float = 1e-4) -> Tensor:
    return (ratio + floor).log()


def blurred(values: Tensor, widths: tuple[float, ...]) -> Tensor:
    """values [n, B, ..., X] as they are and under a Gaussian of each width along X: [n, B, 1 + widths, ..., X]."""
    size = values.shape[-1]
    kernels = _kernels(widths, values.dtype, values.device)
    # Each tile of the result reads its own stretch and both neighbours', which keeps the cost linear.
    tiles = pad(values, (TILE, TILE + -size % TILE)).unfold(-1, 3 * TILE, TILE)
    blurs = (tiles.reshape(-1, 3 * TILE) @ kernels).view(len(widths), *values.shape[:-1], -1)[..., :size]
    return torch.stack([values, *blurs], 2)


@lru_cache(16)
def _kernels(widths: tuple[float, ...], real: torch.dtype, device: torch.device) -> Tensor:
    """[width, 3 TILE, TILE]."""
    place = torch.arange(-TILE, 2 * TILE, dtype=real, device=device)
    distance = place.unsqueeze(-1) - place[TILE : 2 * TILE]
    kernels = torch.stack([_gaussian(distance, width) * (distance.abs() <= TILE) for width in widths])
    return kernels / kernels.sum(1, keepdim=True)


def _along_lines(evidence: Tensor) -> Tensor:
    """[2,B,V,...] pooled over neighbouring Doppler lines."""
    line = torch.arange(evidence.shape[2], dtype=evidence.dtype, device=evidence.device)
    kernel = _gaussian(line.unsqueeze(-1) - line, DOPPLER_WIDTHS[0])
    return (kernel / kernel.sum(-1, keepdim=True) @ evidence.flatten(3)).view(evidence.shape)


def _gaussian(distance: Tensor, width: float) -> Tensor:
    return (-0.5 * (distance / width).square()).exp() * (distance.abs() < 5 * width)
