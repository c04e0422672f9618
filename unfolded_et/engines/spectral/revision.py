"""The prior of the syncs of a whole window of soundings, for revising them together."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.spectral.view import View, barred
from unfolded_et.radio.receiver import Receiver
from unfolded_et.radio.synchroniser import BIAS, Follows
from unfolded_et.radio.syncs import COMMON, DELAY, GAIN, PHASE
from unfolded_et.radio.wander import ANY_PHASE, BANKS, Hypotheses
from unfolded_et.sensing.tensors import may_be_set, pick, wrapped

TIGHTEST, LOOSEST = 1e-7, 1e4  # variances of the prior, which bound the system's condition
BEAMS_PER_PATH = 4.0  # the likelihood takes beams as independent, and so counts one path's fading about this often
FREEDOM = 6.0  # of the Student density of a step
LOOSELY_TIED = 1e-5  # a weaker coupling of two soundings is rounding
NOTICEABLE = 1e-3  # a step between two syncs


class SyncPrior(NamedTuple):
    """Of a step in the common phase, delay and gain of the newest W soundings: its negative log as a parabola.

    The stiff ones need double precision, so it is held on the CPU.
    """

    gradient: Tensor  # [B, 3 W]
    hessian: Tensor  # [B, 3 W, 3 W]
    free: Tensor  # [B, 3 W] one for a parameter that may move, else zero

    def posterior(self, curvature: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest step [B,3,W] and its covariance [B,3W,3W].

        A move of all soundings together belongs to the channel, and is left out.
        """
        likelihood, both = curvature.cpu().double(), self.free.unsqueeze(-1) * self.free.unsqueeze(1)
        kind = torch.arange(COMMON, device="cpu").repeat_interleave(gradient.shape[-1])
        together = (kind.unsqueeze(-1) == kind) * likelihood.diagonal(0, 1, 2).mean(-1).add(1)[:, None, None]
        system = (likelihood + self.hessian + together) * both + (1 - self.free).diag_embed()
        covariance = (torch.linalg.inv_ex(system)[0] * both).nan_to_num()
        step = -covariance @ (gradient.flatten(1).cpu() + self.gradient).unsqueeze(-1)
        return step.view_as(gradient).to(gradient), covariance.to(gradient)

    def relative_covariance(self, curvature: Tensor, exact: Tensor) -> Tensor:
        """[B,3,W,3,W], for how far the syncs can differ, if the `exact` curvature is so many times [B] that given.

        A Gauss-Newton `curvature` resists even a turn of a whole group of soundings, which no pilots can see.
        """
        links, snapshots = len(curvature), curvature.shape[-1] // COMMON
        blocks = curvature.view(links, COMMON, snapshots, COMMON, snapshots)
        resisted = (blocks.sum(-1).transpose(2, 3).diag_embed().transpose(2, 3)).reshape_as(curvature)
        strength, directions = torch.linalg.eigh((curvature - (resisted + resisted.mT) / 2).cpu().double().nan_to_num())
        information = (directions * (exact.cpu().unsqueeze(-1) * strength.relu()).unsqueeze(1)) @ directions.mT
        together = _group_means(blocks[:, PHASE, :, PHASE].cpu())
        apart = torch.eye(snapshots, dtype=strength.dtype, device="cpu") - together
        apart = apart.unsqueeze(-1).expand(-1, -1, -1, COMMON).diag_embed(0, 1, 3).reshape_as(information)
        return self.posterior(apart @ information @ apart, blocks[..., 0, 0])[1].view_as(blocks)


def _group_means(curvature: Tensor) -> Tensor:
    """[B,W,W]: the means over soundings that a `curvature` ties together, as those through the same beams."""
    size = curvature.diagonal(0, 1, 2).abs().sqrt()
    tied = (curvature.abs() >= LOOSELY_TIED * size.unsqueeze(-1) * size.unsqueeze(1)) & (curvature != 0)
    tied = tied.double() + torch.eye(size.shape[-1], device="cpu")
    for _ in range(size.shape[-1].bit_length()):
        tied = (tied @ tied).sign()
    return tied / tied.sum(-1, keepdim=True)


@lru_cache(4)
def unsteady(receiver: Receiver) -> Tensor:
    """Which of the common parameters [B,3] wander, or have done so lately."""
    moved = (receiver.syncs[..., :COMMON].diff(dim=1).abs() > NOTICEABLE) & receiver.known[:, 1:, None]
    return torch.stack([chances.argmax(-1) > 0 for chances in receiver.chances[:COMMON]], -1) | moved.any(1)


def sync_prior(receiver: Receiver, free: Tensor) -> SyncPrior:
    """For the newest soundings, of which some are `free` [B,W] to move."""
    free, snapshots = unsteady(receiver).unsqueeze(-1) & free.unsqueeze(1), free.shape[1]
    latest = receiver._replace(
        syncs=receiver.syncs[:, :snapshots], age=receiver.age[:, :snapshots], heard=receiver.heard[:, :snapshots]
    )
    gradient, blocks = _prior(latest)
    hessian = blocks.movedim(1, -1).diag_embed(0, 1, 3).flatten(3).flatten(1, 2)
    return SyncPrior(gradient.flatten(1), hessian, free.flatten(1).cpu().double())


class Likelihood(NamedTuple):
    """The negative log-likelihood of a window's pilots, near its syncs."""

    gradient: Tensor  # [B, 3, W]
    determinant: Tensor  # the part of it that comes from log det K
    curvature: Tensor  # [B, 3 W, 3 W]
    excess: Tensor  # [B] over the value that the model expects
    freedom: Tensor  # [B] how many values the channel takes from the pilots
    error: Tensor  # [B] of a sounding's forecast, over its power
    paths: Tensor  # [B] how many values hold most of that power


def reconsidered(
    receiver: Receiver, follows: Follows, links: Tensor, free: Tensor, likelihood: Likelihood, view: View
) -> Receiver:
    """With the hypotheses of some `links` [B] as a whole window shows them, under its `likelihood`.

    One sub-band against its forecast tells too little of a slight wander, which the spectra would then take for fading.
    Arbitrary phases make no parabola, and are left alone. A whole band shows its steps at once, and leaves only a
    drift to be found here: a forecast follows that too closely to give it away.
    """
    arbitrary = receiver.hypothesis(PHASE).variance[:, 0] >= ANY_PHASE
    prior = None
    for parameter, followed in (
        (DELAY, links & follows.timing & (~receiver.hypothesis(DELAY).variance[:, 0].bool() | (view != View.WHOLE))),
        (PHASE, links & (follows.phase and view == View.SUB_BANDS) & ~arbitrary),
        (GAIN, links & (follows.gains and view != View.WHOLE)),
    ):
        if may_be_set(followed):
            prior = prior or sync_prior(receiver, free)
            chances = _window_chances(receiver, prior, parameter, free, likelihood, view)
            # The prior knows only of the likeliest hypotheses.
            if may_be_set(followed & (chances.argmax(-1) != receiver.chances[parameter].argmax(-1))):
                prior = None
            receiver = with_chances(receiver, parameter, chances, followed)
    return receiver


def _window_chances(
    receiver: Receiver, prior: SyncPrior, parameter: int, free: Tensor, likelihood: Likelihood, view: View
) -> Tensor:
    """[B,J], with the other parameters integrated out under their likeliest hypotheses."""
    snapshots = free.shape[1]
    own = torch.arange(COMMON * snapshots, device="cpu") // snapshots == parameter
    likelihood = Likelihood._make(part.cpu().double() for part in likelihood)
    others, curvature, slope = prior.free * ~own, likelihood.curvature, likelihood.gradient.flatten(1)
    both = others.unsqueeze(-1) * others.unsqueeze(1)
    system = (curvature + prior.hessian) * both + (1 - others + TIGHTEST).diag_embed()
    shared = curvature[:, own] * others.unsqueeze(1)
    absorbed = torch.linalg.solve_ex(system, shared.mT)[0].mT
    information = curvature[:, own][..., own] - absorbed @ shared.mT
    slope = slope[:, own, None] - absorbed @ (slope + prior.gradient).unsqueeze(-1)

    # How much more the channel fades than the model says, once the syncs have explained what they can
    identity = torch.eye(snapshots, dtype=slope.dtype, device="cpu")
    explained = 0.5 * (slope.mT @ torch.linalg.solve_ex(information + identity, slope)[0]).flatten()
    scale = 1 + (likelihood.excess - explained).relu() / likelihood.freedom.clamp_min(1)
    if parameter == GAIN:
        # The fading of a single path is a gain too.
        scale = scale / (1 - 1 / likelihood.paths).clamp_min(TIGHTEST).square()
    if view == View.BEAMS:
        scale = scale * BEAMS_PER_PATH
    information, slope = information / scale[:, None, None], slope / scale[:, None, None]

    weight = free.cpu().double().unsqueeze(-1)
    centring = (identity - weight.mT / weight.sum(1, True).clamp_min(1)) * weight
    values, age = receiver.syncs[:, :snapshots, parameter], receiver.age[:, :snapshots]
    if parameter == PHASE:
        steady = -receiver.steady_rates()[:, :1] * age.diff()
        values = pad((steady + wrapped(values.diff() - steady)).cumsum(-1), (1, 0))
    values, age = (part.cpu().double().unsqueeze(-1) for part in (values, age))
    pull = (information @ centring @ values - slope).unsqueeze(1)
    hypotheses = Hypotheses._make(column[:, None, None] for column in BANKS[parameter].like(age))
    wander = torch.where(hypotheses.scatters, (identity * weight).unsqueeze(1), age.minimum(age.mT).unsqueeze(1))
    covariance = hypotheses.variance * wander + hypotheses.rate_variance * (age * age.mT).unsqueeze(1)
    if parameter != DELAY:
        covariance = covariance + ((BIAS * likelihood.error).square().view(-1, 1, 1) * identity * weight).unsqueeze(1)
    covariance = centring.unsqueeze(1) @ covariance @ centring.mT.unsqueeze(1)
    widened = identity + covariance @ information.unsqueeze(1)
    fit = (pull.mT @ torch.linalg.solve_ex(widened, covariance @ pull)[0]).flatten(1)
    evidence = 0.5 * (fit - widened.slogdet()[1]).nan_to_num()
    return (hypotheses.chance.flatten().log() + barred(parameter, age, view) + evidence).softmax(-1).to(receiver.age)


def with_chances(receiver: Receiver, parameter: int, chances: Tensor, links: Tensor) -> Receiver:
    """With new `chances` [B,J] of one bank's hypotheses, for some `links` [B]."""
    own = pick(links, chances, receiver.chances[parameter])
    return receiver._replace(chances=(*receiver.chances[:parameter], own, *receiver.chances[parameter + 1 :]))


def at_least(receiver: Receiver, kept: int) -> Receiver:
    """With so many syncs, if need be of soundings that were never heard."""
    if (spare := kept - receiver.age.shape[1]) <= 0:
        return receiver
    age, heard = (pad(part, (0, spare)) for part in (receiver.age, receiver.heard))
    return receiver._replace(syncs=pad(receiver.syncs, (0, 0, 0, spare)), age=age, heard=heard)


def revised(receiver: Receiver, step: Tensor) -> Receiver:
    """With a `step` [B,W,3] added to its newest syncs."""
    _, kept, size = receiver.syncs.shape
    return receiver._replace(syncs=receiver.syncs + pad(step, (0, size - COMMON, 0, kept - step.shape[1])))


def _prior(receiver: Receiver) -> tuple[Tensor, Tensor]:
    """The gradient [B,3,W] and the Hessian [B,3,W,W] of the negative log prior, under the likeliest hypotheses.

    The steady rate and the line's height are integrated out. Each step has Student's tails, so that a single
    jump stays while the small steps of a radio that has proved steady shrink away.
    """
    hypotheses, trend = [receiver.hypothesis(parameter) for parameter in range(COMMON)], receiver.trend()
    variance, scatters, unknown = (
        torch.stack([getattr(hypothesis, name) for hypothesis in hypotheses], 1)
        for name in ("variance", "scatters", "rate_variance")
    )
    syncs, age, known = receiver.syncs[..., :COMMON].mT, receiver.age.unsqueeze(1), receiver.known.unsqueeze(1)
    rate = pad(receiver.steady_rates()[:, :GAIN], (0, 1)).unsqueeze(-1)
    gaps = pad(age.diff(), (0, 1))
    steps = pad(-syncs.diff(), (0, 1)) - rate * gaps
    steps[:, PHASE] = wrapped(steps[:, PHASE])
    off_line = syncs + rate * (age - trend.mean_age.unsqueeze(1)) - trend.mean[:, :COMMON, None]
    miss = torch.where(scatters, off_line, steps)
    # A uniform phase ties no sounding to the next, however many steps there are.
    variance[:, PHASE] = variance[:, PHASE].masked_fill(variance[:, PHASE] >= ANY_PHASE, LOOSEST)
    variance = torch.where(scatters, variance, (FREEDOM * variance * gaps + miss.square()) / (FREEDOM + 1))
    counted = torch.where(scatters, known, pad(known[..., 1:], (0, 1)))
    variance = torch.where(counted, variance.clamp_min(TIGHTEST), LOOSEST**2)
    along = torch.where(scatters, -age, gaps)
    miss, variance, along, unknown, scatters = (
        part.cpu().double().unsqueeze(-1) for part in (miss, variance, along, unknown, scatters)
    )
    covariance = variance.squeeze(-1).diag_embed() + unknown * along * along.mT + LOOSEST * scatters
    identity = torch.eye(age.shape[-1], dtype=torch.float64, device="cpu")
    to_miss = identity - (1 - scatters) * identity.roll(1, -1).triu(1)
    weighted = torch.linalg.solve_ex(covariance, to_miss)[0]
    return (weighted.mT @ miss).squeeze(-1), weighted.mT @ to_miss
