"""Stand between a sounding and its tracker: find its sync, and leave out what interference has jammed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.radio import interference, syncs
from unfolded_et.radio.matching import Expectation, Matcher, expecting
from unfolded_et.radio.receiver import TREND_SOUNDINGS, PhaseSteps, Receiver, new_receiver
from unfolded_et.radio.state import RadioState
from unfolded_et.radio.synchroniser import Follows, Found, Synchroniser
from unfolded_et.sensing.pilots import Pilots, SplitPilots
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, pick, wrapped
from unfolded_et.twin.parts import map_tensors

LOCKED, MISFIT_RATE = 1.15, 0.25  # a locked link's misfit over its usual one, at most; and how fast that follows
EXAMINED_EVERY = 12  # epochs, for a locked link
YOUNG_MISS = 0.02  # of the pilots' power
State = TypeVar("State", bound=RadioState)


class Reception(NamedTuple):
    pilots: SplitPilots  # of the link's own channel: the operator holds the sync, and jammed rows are missing
    found: Found
    jammed: Tensor  # [B, 1 + K] the packet, and each tone


@dataclass(frozen=True, eq=False)
class FrontEnd(Generic[State]):
    """For one epoch's `pilots`. This one takes them as they come."""

    state: State
    pilots: SplitPilots

    @cached_property
    def locked(self) -> Tensor:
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
        """After the gate, for a tracker by which the common sync will be `revised` or not."""
        return first

    def recorded(self, reception: Reception, kept: int = 0) -> State:
        """The state with this sounding in its receiver, which keeps at least so many syncs."""
        return self.state

    def received(self) -> tuple[State, SplitPilots]:
        """All of that, for a tracker without a gate."""
        reception = self.from_fitting()
        return self.recorded(reception), reception.pilots


def front_end(
    state: State, pilots: SplitPilots, follows: Follows, expect: Callable[[SplitPilots], Expectation]
) -> FrontEnd[State]:
    """For a tracker that `follows` so much of the radio, and can say what it would `expect` of the pilots."""
    if not any(follows) and state.receiver is None:
        return FrontEnd(state, pilots)
    return Synchronising(state, pilots, expect(pilots), follows)


def roughly_synchronised(state: RadioState, pilots: Pilots, follows: Follows) -> Pilots:
    """Before their noise is known: against the last estimate, once the link's radio is known to wander."""
    receiver = state.receiver
    if receiver is None or not may_be_set(receiver.sync.any(-1) | receiver.wanders()):
        return pilots
    unsplit = SplitPilots(pilots, pilots, pilots)
    expected = expecting(state.belief.mean, state.belief.variance, unsplit, state.grid)
    return Synchronising(state, unsplit, expected, follows).synced()


def at_unit_gain(pilots: SplitPilots, size: Tensor) -> SplitPilots:
    """For a belief that is `size` [B] times as large."""
    return pilots.replaced(pilots.all.y, pilots.all.phi.scaled(size.reciprocal().unsqueeze(-1)))


@dataclass(frozen=True, eq=False)
class Synchronising(FrontEnd[State]):
    expected: Expectation
    follows: Follows

    def from_fitting(self) -> Reception:
        if not may_be_clear(self.locked):
            return self._applied(*self._steady)
        examined = self._examined(self.pilots.fitting)
        return self._applied(*map_tensors(partial(pick, self.locked), self._steady, examined))

    def unseen_noise(self, first: Reception) -> Tensor | float:
        if not may_be_set(first.jammed.any(-1)):
            return 0.0
        given, kept = self.pilots.fitting, first.pilots.fitting
        return (energy((given.y - kept.y).detach()) / (given.present - kept.present).clamp_min(1)).unsqueeze(-1)

    def phase_steps(self, first: Reception) -> PhaseSteps:
        receiver, phase = self._receiver, first.found.value[:, syncs.PHASE, None]
        if not may_be_set(phase.any(-1) | receiver.syncs[..., syncs.PHASE].any(-1)):
            return PhaseSteps()
        steady = receiver.sync + receiver.steady_rates() * self.state.gap.unsqueeze(-1)
        return PhaseSteps(wrapped(phase - steady[:, syncs.PHASE, None]).square(), receiver.phase_jitter())

    def from_all(self, first: Reception, revised: bool) -> Reception:
        """A link on which the `first` look found nothing amiss needs no second."""
        if self.pilots.fitting is self.pilots.all or not may_be_clear(self.locked):
            return first
        receiver = self._receiver._replace(chances=first.found.chances)
        amiss = receiver.chains_wander() if revised else receiver.wanders()
        if not may_be_set(amiss := (amiss | receiver.loud.any(-1) | first.jammed.any(-1)) & ~self.locked):
            return first
        found, jammed = self._examined(self.pilots.all)
        jammed = torch.cat([first.jammed[:, :1], jammed[:, 1:]], -1)  # the gate has judged the packet by this
        # The forecast has been turned by whatever phase the first look left to fading. So its verdict stands.
        agrees = found.chances[syncs.PHASE].argmax(-1) == first.found.chances[syncs.PHASE].argmax(-1)
        found = map_tensors(partial(pick, amiss & agrees), found, first.found)
        return self._applied(found, pick(amiss, jammed, first.jammed))

    def recorded(self, reception: Reception, kept: int = 0) -> State:
        before, (pilots, found, jammed), everything = self._receiver, reception, self.pilots.all
        receiver = before.after(found.value, self.state.gap.unsqueeze(-1), pilots.all.heard, max(kept, TREND_SOUNDINGS))
        usual = torch.lerp(receiver.misfit, self._misfit, MISFIT_RATE * self.pilots.fitting.heard.to(self._misfit))
        # A first sync is found against a map at best, and says nothing of how the radio wanders.
        chances = found.chances
        if may_be_clear(followed := before.heard.any(-1)):
            chances = map_tensors(partial(pick, followed), chances, before.chances)
        receiver = receiver._replace(chances=chances, error=found.error, misfit=usual)
        if self.follows.gains:
            loudness = energy(everything.y.detach()) / everything.count[:, 0] * self.state.unit.detach().square()
            loudness = torch.stack([loudness, receiver.loudness[:, 0]], -1)
            receiver = receiver._replace(loudness=pick(everything.heard, loudness, receiver.loudness))
            if may_be_set(jammed.any(-1) | receiver.loud.any(-1)):
                heard = interference.heard_tones(everything, self._matcher(everything).present, jammed)
                loud = receiver.loud.lerp(jammed.to(receiver.loud), interference.LOUD_RATE * heard.to(receiver.loud))
                receiver = receiver._replace(loud=loud * (loud > interference.RAREST))
        return replace(self.state, receiver=receiver)

    def synced(self) -> Pilots:
        """All pilots with their sync, jammed or not."""
        (steady, jammed), found = self._steady, self._synchroniser(self._matcher(self.pilots.all))
        return self._applied(map_tensors(partial(pick, self._receiver.wanders()), found, steady), jammed).pilots.all

    @cached_property
    def _steady(self) -> tuple[Found, Tensor]:
        """The last sync at its steady rates, and nothing jammed."""
        receiver, sync = self._receiver, self._receiver.sync
        if may_be_set(sync.any(-1)):
            sync = sync + receiver.steady_rates() * self.state.gap.unsqueeze(-1)
        return Found(sync, 0 * receiver.error, receiver.chances), torch.zeros_like(receiver.loud, dtype=torch.bool)

    @cached_property
    def _receiver(self) -> Receiver:
        antennas, subcarriers = self.state.grid or (0, 0)
        chains = antennas * (self.follows.gains and antennas > 1)
        return (self.state.receiver or new_receiver(self.state.unit)).sized(chains, subcarriers)

    @cached_property
    def _misfit(self) -> Tensor:
        """The power [B] by which the fitting pilots miss their forecast in the steady sync, over the noise's."""
        fitting, sync, expected = self.pilots.fitting, self._steady[0].value, self.expected
        if may_be_set(sync.any(-1)):
            matcher = self._matcher(fitting)
            gains = syncs.gains(sync if matcher.chains > 1 else sync[:, : syncs.COMMON]).expand(-1, matcher.chains)
            forecast = matcher.fitted(sync[:, syncs.DELAY, None], gains)
        else:
            forecast = expected.pilots[:, : fitting.y.shape[-1]]
        return energy(fitting.y.detach() - forecast) / (fitting.count[:, 0] * expected.noise)

    @cached_property
    def locked(self) -> Tensor:
        """To save time, a link with a steady radio is examined only now and then, or on a larger miss."""
        receiver, fitting, age, due = self._receiver, self.pilots.fitting, self.state.age, self.expected.due
        rests = (age + 1 >= TREND_SOUNDINGS) & ((age + 1) % EXAMINED_EVERY > 0 if due is None else not due)
        size = energy(fitting.y.detach()) / (fitting.count[:, 0] * self.expected.noise)
        if due is None:
            # A young link's usual miss may be its radio's doing, so little more than the noise counts as usual.
            usual = 1 + YOUNG_MISS * size
            young = self.state.started & (age + 1 < TREND_SOUNDINGS) & (receiver.misfit < LOCKED * usual)
            rests, receiver = rests | young, receiver._replace(misfit=pick(young, usual, receiver.misfit))
        most = (receiver.misfit * (2 * fitting.count[:, 0].rsqrt() + LOCKED)).minimum(size)
        restless = self._receiver.takes_steps() | receiver.loud.any(-1)
        return rests & ~restless & fitting.heard & (self._misfit < most)

    @cached_property
    def _synchroniser(self) -> Synchroniser:
        return Synchroniser(self._receiver, self.state.gap.unsqueeze(-1), self.follows)

    def _matcher(self, pilots: Pilots) -> Matcher:
        return Matcher(pilots, self.expected, self.state.grid, self.state.subcarrier_index, self.follows.gains)

    @torch.no_grad()
    def _examined(self, pilots: Pilots) -> tuple[Found, Tensor]:
        matcher, jammed = self._matcher(pilots), torch.zeros_like(self._receiver.loud, dtype=torch.bool)
        if self.follows.gains:
            jammed = self._jammed(matcher)
            # A jammed packet still tells its sync, which takes far fewer numbers than its channel.
            if may_be_set(jammed[:, 1:].any(-1)):
                tones = interference.jammed_rows(pilots, torch.zeros_like(jammed[:, :1]), jammed[:, 1:])
                pilots = pilots.without(tones & matcher.present)
                matcher = self._matcher(pilots)
        found, telling = self._synchroniser(matcher), self.state.started & pilots.heard
        if may_be_clear(telling):
            found = map_tensors(partial(pick, telling), found, self._synchroniser.unmeasured())
        return found, jammed

    def _jammed(self, matcher: Matcher) -> Tensor:
        """[B, 1 + K], by what the best sync of all leaves of the pilots."""
        pilots, expected, receiver = matcher.pilots, self.expected, self._receiver
        y, rest = pilots.y.detach(), expected.pilots.shape[-1] - pilots.y.shape[-1]
        # A spur that the forecast has taken in would otherwise set the sync, and so never be missed.
        weight = interference.taming(pilots, matcher.present, receiver.loud[:, 1:])
        tame = expected._replace(pilots=expected.pilots * pad(weight, (0, rest)))
        tamed = replace(matcher, pilots=replace(pilots, y=y * weight), expected=tame)
        delay = self._synchroniser.peak(tamed)
        missed = y - matcher.fitted(delay, tamed.at(delay).gains(tamed.apart))
        tones = interference.jammed_tones(pilots, missed, matcher.present, expected, receiver.loud[:, 1:])

        # What lasts is a louder channel.
        left = missed * ~interference.jammed_rows(pilots, torch.zeros_like(delay, dtype=torch.bool), tones)
        lasting = receiver.loudness.amin(-1) / self.state.unit.detach().square()
        usual = (expected.ceiling * (2 * receiver.sync[:, syncs.GAIN]).exp().clamp_min(1)).maximum(lasting)
        loudness = energy(left) / pilots.count[:, 0] / usual
        packet = interference.is_jammed(loudness, receiver.loud[:, 0], interference.PACKET_WORTH) & (lasting > 0)
        return torch.cat([packet.unsqueeze(-1), tones], -1)

    def _applied(self, found: Found, jammed: Tensor) -> Reception:
        pilots, state = self.pilots, self.state
        if may_be_set(jammed.any(-1)):
            rows = interference.jammed_rows(pilots.all, jammed[:, :1], jammed[:, 1:])
            pilots = pilots.without(rows & self._matcher(pilots.all).present)
        if may_be_set(found.value.any(-1)):
            phi = syncs.on_operator(found.value, pilots.all.phi, state.grid, state.subcarrier_index)
            pilots = pilots.replaced(pilots.all.y, phi)
        return Reception(pilots, found, jammed)
