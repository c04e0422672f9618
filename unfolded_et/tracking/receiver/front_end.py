"""Stand between a sounding and its tracker: find its frame, and leave out what interference has drowned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, pick, wrapped
from unfolded_et.tracking.parts import map_tensors
from unfolded_et.tracking.pilots import Pilots, SplitPilots
from unfolded_et.tracking.receiver import frames, noise
from unfolded_et.tracking.receiver.matching import Expectation, Matcher, expecting
from unfolded_et.tracking.receiver.record import TREND_SOUNDINGS, PhaseSteps, Receiver, new_receiver
from unfolded_et.tracking.receiver.synchroniser import Follows, Found, Synchroniser
from unfolded_et.tracking.state import TwinState

CALM, MISFIT_RATE, EXAMINED_EVERY = 1.15, 0.25, 12
YOUNG_MISS = 0.02  # of the pilots' power


class Reception(NamedTuple):
    pilots: SplitPilots  # of the link's own channel: the operator holds the frame, and drowned rows are missing
    found: Found
    drowned: Tensor  # [B, 1 + K] the packet, and each tone


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """For one epoch's `pilots`. This one takes them as they come."""

    state: TwinState
    pilots: SplitPilots

    @cached_property
    def calm(self) -> Tensor:
        """The links [B] whose pilots are as foreseen, so that nothing about them is examined."""
        return torch.zeros_like(self.state.started)

    def from_fitting(self) -> Reception:
        """As the fitting pilots show it. The held-out ones only get the result applied."""
        nothing = self.state.unit
        return Reception(self.pilots, Found(nothing, nothing, ()), nothing)

    def unseen_noise(self, first: Reception) -> Tensor | float:
        """The power [B,1] that interference may add to a held-out pilot, by what it has added to the fitting ones."""
        return 0.0

    def phase_steps(self, first: Reception) -> PhaseSteps:
        return PhaseSteps()

    def from_all(self, first: Reception, revised: bool) -> Reception:
        """After the gate, for a tracker by which the common frame will be `revised` or not."""
        return first

    def recorded(self, reception: Reception, kept: int = 0) -> TwinState:
        """The state with this sounding in its receiver, which keeps at least so many frames."""
        return self.state

    def received(self) -> tuple[TwinState, SplitPilots]:
        """All of that, for a tracker without a gate."""
        reception = self.from_fitting()
        return self.recorded(reception), reception.pilots


def front_end(
    state: TwinState, pilots: SplitPilots, follows: Follows, expect: Callable[[SplitPilots], Expectation]
) -> FrontEnd:
    """For a tracker that `follows` so much of the radio, and can say what it would `expect` of the pilots."""
    if not any(follows) and state.receiver is None:
        return FrontEnd(state, pilots)
    return Synchronising(state, pilots, expect(pilots), follows)


def roughly_synchronised(state: TwinState, pilots: Pilots, follows: Follows) -> Pilots:
    """Before their noise is known: against the last estimate, once the link's radio is known to wander."""
    receiver = state.receiver
    if receiver is None or not may_be_set(receiver.frame.any(-1) | receiver.wanders()):
        return pilots
    unsplit = SplitPilots(pilots, pilots, pilots)
    expected = expecting(state.belief.mean, state.belief.variance, unsplit, state.grid)
    return Synchronising(state, unsplit, expected, follows).framed()


def may_rest(age: Tensor, due: bool | None) -> Tensor:
    """Whether a link of this `age` [B] may go unexamined in its next epoch."""
    return (age + 1 >= TREND_SOUNDINGS) & ((age + 1) % EXAMINED_EVERY > 0 if due is None else not due)


def is_calm(receiver: Receiver, misfit: Tensor, size: Tensor, count: Tensor) -> Tensor:
    """Whether so many pilots [B] miss their forecast by no more than usual, and by less than their own `size`."""
    return misfit < (receiver.misfit * (2 * count.rsqrt() + CALM)).minimum(size)


def coasted(receiver: Receiver, frame: Tensor, misfit: Tensor, loudness: Tensor) -> Receiver:
    """`Synchronising.recorded` for calm links, one epoch on."""
    receiver = receiver.after(frame, torch.ones_like(frame[:, :1]), receiver.heard[:, 0], receiver.age.shape[1])
    loudness = torch.stack([loudness, receiver.loudness[:, 0]], -1)
    misfit = receiver.misfit.lerp(misfit, MISFIT_RATE)
    return receiver._replace(error=0 * receiver.error, misfit=misfit, loudness=loudness)


def at_unit_gain(pilots: SplitPilots, size: Tensor) -> SplitPilots:
    """For a belief that is `size` [B] times as large."""
    return pilots.replaced(pilots.all.y, pilots.all.phi.scaled(size.reciprocal().unsqueeze(-1)))


@dataclass(frozen=True, eq=False)
class Synchronising(FrontEnd):
    expected: Expectation
    follows: Follows

    def from_fitting(self) -> Reception:
        calm, steady = self.calm, self._steady
        if not may_be_clear(calm):
            return self._applied(*steady)
        examined = self._examined(self.pilots.fitting)
        return self._applied(*(map_tensors(partial(pick, calm), steady, examined) if may_be_set(calm) else examined))

    def unseen_noise(self, first: Reception) -> Tensor | float:
        if not may_be_set(first.drowned.any(-1)):
            return 0.0
        left_out = self.pilots.fitting.y - first.pilots.fitting.y
        return (
            energy(left_out.detach()) / (self.pilots.fitting.present - first.pilots.fitting.present).clamp_min(1)
        ).unsqueeze(-1)

    def phase_steps(self, first: Reception) -> PhaseSteps:
        receiver, phase = self._receiver, first.found.value[:, frames.PHASE, None]
        if not may_be_set(phase.any(-1) | receiver.frames[..., frames.PHASE].any(-1)):
            return PhaseSteps()
        steady = receiver.frame + receiver.steady_rates() * self.state.gap.unsqueeze(-1)
        return PhaseSteps(wrapped(phase - steady[:, frames.PHASE, None]).square(), receiver.phase_jitter())

    def from_all(self, first: Reception, revised: bool) -> Reception:
        """A link on which the `first` look found nothing amiss needs no second."""
        if self.pilots.fitting is self.pilots.all or not may_be_clear(self.calm):
            return first
        receiver = self._receiver._replace(chances=first.found.chances)
        amiss = receiver.chains_wander() if revised else receiver.wanders()
        if not may_be_set(amiss := (amiss | receiver.loud.any(-1) | first.drowned.any(-1)) & ~self.calm):
            return first
        found, drowned = self._examined(self.pilots.all)
        drowned = torch.cat([first.drowned[:, :1], drowned[:, 1:]], -1)  # the gate has judged the packet by this
        # The forecast has been turned by whatever phase the first look left to fading. So its verdict stands.
        agrees = found.chances[frames.PHASE].argmax(-1) == first.found.chances[frames.PHASE].argmax(-1)
        return self._applied(
            map_tensors(partial(pick, amiss & agrees), found, first.found), pick(amiss, drowned, first.drowned)
        )

    def recorded(self, reception: Reception, kept: int = 0) -> TwinState:
        receiver, (pilots, found, drowned), everything = self._receiver, reception, self.pilots.all
        receiver = receiver.after(
            found.value, self.state.gap.unsqueeze(-1), pilots.all.heard, max(kept, TREND_SOUNDINGS)
        )
        usual = torch.lerp(receiver.misfit, self._misfit, MISFIT_RATE * self.pilots.fitting.heard.to(self._misfit))
        # A first frame is found against a map at best, and says nothing of how the radio wanders.
        chances, before = found.chances, self._receiver
        if chances is not before.chances and may_be_clear(followed := before.heard.any(-1)):
            chances = map_tensors(partial(pick, followed), chances, before.chances)
        receiver = receiver._replace(chances=chances, error=found.error, misfit=usual)
        if self.follows.gains:
            loudness = torch.stack([self._loudness(everything), receiver.loudness[:, 0]], -1)
            receiver = receiver._replace(loudness=pick(everything.heard, loudness, receiver.loudness))
            if may_be_set(drowned.any(-1) | receiver.loud.any(-1)):
                heard = noise.heard_tones(everything, self._matcher(everything).present, drowned)
                loud = torch.lerp(receiver.loud, drowned.to(receiver.loud), noise.LOUD_RATE * heard.to(receiver.loud))
                receiver = receiver._replace(loud=loud * (loud > noise.RAREST))
        return replace(self.state, receiver=receiver)

    def framed(self) -> Pilots:
        """All pilots with their frame, drowned or not."""
        receiver, steady = self._receiver, self._steady
        found = map_tensors(
            partial(pick, receiver.wanders()), self._synchroniser(self._matcher(self.pilots.all)), steady[0]
        )
        return self._applied(found, steady[1]).pilots.all

    @cached_property
    def _steady(self) -> tuple[Found, Tensor]:
        """The last frame at its steady rates, and nothing drowned."""
        receiver, frame = self._receiver, self._receiver.frame
        if may_be_set(frame.any(-1)):
            frame = frame + receiver.steady_rates() * self.state.gap.unsqueeze(-1)
        return Found(frame, 0 * receiver.error, receiver.chances), torch.zeros_like(receiver.loud, dtype=torch.bool)

    @cached_property
    def _receiver(self) -> Receiver:
        antennas, subcarriers = self.state.grid or (0, 0)
        chains = antennas * (self.follows.gains and antennas > 1)
        return (self.state.receiver or new_receiver(self.state.unit)).sized(chains, subcarriers)

    @cached_property
    def _misfit(self) -> Tensor:
        """The power [B] by which the fitting pilots miss their forecast in the steady frame, over the noise's."""
        fitting, frame, expected = self.pilots.fitting, self._steady[0].value, self.expected
        if may_be_set(frame.any(-1)):
            matcher = self._matcher(fitting)
            gains = frames.gains(frame if matcher.chains > 1 else frame[:, : frames.COMMON]).expand(-1, matcher.chains)
            forecast = matcher.fitted(frame[:, frames.DELAY, None], gains)
        else:
            forecast = expected.pilots[:, : fitting.y.shape[-1]]
        return energy(fitting.y.detach() - forecast) / (fitting.count[:, 0] * expected.noise)

    @cached_property
    def calm(self) -> Tensor:
        """To save time, a link with a steady radio is examined only now and then, or on a larger miss."""
        receiver, fitting, age = self._receiver, self.pilots.fitting, self.state.age
        rests = may_rest(age, self.expected.due)
        size = energy(fitting.y.detach()) / (fitting.count[:, 0] * self.expected.noise)
        if self.expected.due is None:
            # A young link's usual miss may be its radio's doing, so little more than the noise counts as usual.
            usual = 1 + YOUNG_MISS * size
            young = self.state.started & (age + 1 < TREND_SOUNDINGS) & (receiver.misfit < CALM * usual)
            rests, receiver = rests | young, receiver._replace(misfit=pick(young, usual, receiver.misfit))
        return (
            rests & ~receiver.is_restless() & fitting.heard & is_calm(receiver, self._misfit, size, fitting.count[:, 0])
        )

    @cached_property
    def _synchroniser(self) -> Synchroniser:
        return Synchroniser(self._receiver, self.state.gap.unsqueeze(-1), self.follows)

    def _matcher(self, pilots: Pilots) -> Matcher:
        return Matcher(pilots, self.expected, self.state.grid, self.state.subcarrier_index, self.follows.gains)

    def _loudness(self, pilots: Pilots) -> Tensor:
        return energy(pilots.y.detach()) / pilots.count[:, 0] * self.state.unit.detach().square()

    @torch.no_grad()
    def _examined(self, pilots: Pilots) -> tuple[Found, Tensor]:
        matcher, drowned = self._matcher(pilots), torch.zeros_like(self._receiver.loud, dtype=torch.bool)
        if self.follows.gains:
            drowned = self._drowned(matcher)
            # A drowned packet still tells its frame, which takes far fewer numbers than its channel.
            if may_be_set(drowned[:, 1:].any(-1)):
                tones = noise.drowned_rows(pilots, torch.zeros_like(drowned[:, :1]), drowned[:, 1:])
                pilots = pilots.without(tones & matcher.present)
                matcher = self._matcher(pilots)
        found, telling = self._synchroniser(matcher), self.state.started & pilots.heard
        if may_be_clear(telling):
            found = map_tensors(partial(pick, telling), found, self._synchroniser.unmeasured())
        return found, drowned

    def _drowned(self, matcher: Matcher) -> Tensor:
        """[B, 1 + K], by what the best frame of all leaves of the pilots."""
        pilots, expected, receiver = matcher.pilots, self.expected, self._receiver
        y, rest = pilots.y.detach(), expected.pilots.shape[-1] - pilots.y.shape[-1]
        # A spur that the forecast has taken in would otherwise set the frame, and so never be missed.
        weight = noise.taming(pilots, matcher.present, receiver.loud[:, 1:])
        tame = expected._replace(pilots=expected.pilots * pad(weight, (0, rest)))
        tamed = replace(matcher, pilots=replace(pilots, y=y * weight), expected=tame)
        delay = self._synchroniser.peak(tamed)
        missed = y - matcher.fitted(delay, tamed.at(delay).gains(tamed.apart))
        tones = noise.drowned_tones(pilots, missed, matcher.present, expected, receiver.loud[:, 1:])

        # What lasts is a louder channel.
        left = missed * ~noise.drowned_rows(pilots, torch.zeros_like(delay, dtype=torch.bool), tones)
        lasting = receiver.loudness.amin(-1) / self.state.unit.detach().square()
        usual = (expected.ceiling * (2 * receiver.frame[:, frames.GAIN]).exp().clamp_min(1)).maximum(lasting)
        packet = noise.is_drowned(energy(left) / pilots.count[:, 0] / usual, receiver.loud[:, 0], noise.PACKET_WORTH)
        return pad(tones, (1, 0)) | pad((packet & (lasting > 0)).unsqueeze(-1), (0, tones.shape[-1]))

    def _applied(self, found: Found, drowned: Tensor) -> Reception:
        pilots, state = self.pilots, self.state
        if may_be_set(drowned.any(-1)):
            rows = noise.drowned_rows(pilots.all, drowned[:, :1], drowned[:, 1:])
            pilots = pilots.without(rows & self._matcher(pilots.all).present)
        if may_be_set(found.value.any(-1)):
            phi = frames.on_operator(found.value, pilots.all.phi, state.grid, state.subcarrier_index)
            pilots = pilots.replaced(pilots.all.y, phi)
        return Reception(pilots, found, drowned)
