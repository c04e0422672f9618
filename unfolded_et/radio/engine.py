"""An engine that wants each link's own pilots, in *working units*: unit noise power and unit column norm.

One set of constants then serves data of any scale.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from unfolded_et.errors import InputError
from unfolded_et.radio.front_end import roughly_synchronised
from unfolded_et.radio.noise_level import estimate_noise
from unfolded_et.radio.ports.record import new_record
from unfolded_et.radio.ports.separation import Separation
from unfolded_et.radio.state import RadioState
from unfolded_et.radio.synchroniser import Follows
from unfolded_et.sensing.operators import PilotOperator
from unfolded_et.sensing.pilots import Pilots, SplitPilots, split_pilots
from unfolded_et.sensing.tensors import energy, may_be_clear, may_be_set, positive, power
from unfolded_et.solvers.failure import warn_of_failure
from unfolded_et.twin.engine import Engine
from unfolded_et.twin.inputs import Observation, divided
from unfolded_et.twin.state import HOLD, REFRESH, TwinState

LOUDEST = 2.0**23  # a ratio of powers that single precision still resolves
State = TypeVar("State", bound=RadioState)


def without_corrupt(state: TwinState, observation: Observation) -> Observation:
    """A packet counts as lost if it is so loud that all that its link knows would vanish in its rounding.

    A change of units shows in `noise_var` too. Without one it takes a second such packet to tell.
    """
    received, noise_var = power(observation.y.detach()).mean(-1) / LOUDEST, observation.noise_var
    suspect = state.started & (state.decision != HOLD if noise_var is None else received > noise_var)
    if not may_be_set(suspect := suspect & (received > state.unit.square())):
        return observation
    known = (power(state.x_hat) + state.variance) * observation.operator().column_energy
    known = known.sum(-1).view(-1, observation.ports).sum(-1).repeat_interleave(observation.ports)
    return _lost(observation, suspect & (received * observation.y.shape[-1] > known) & known.bool())


def _lost(observation: Observation, links: Tensor) -> Observation:
    """Without the packets of these `links` [B], which all ports of a receiver share."""
    links = links.view(-1, observation.ports).any(-1).repeat_interleave(observation.ports)
    return observation._replace(y=observation.y.masked_fill(links[:, None], 0))


class RadioEngine(Engine, Generic[State]):
    held_out_share = 0.0
    follows = Follows()
    learns_ports = False  # it separates ports by their own delay profiles, and does not just despread them

    @abstractmethod
    def adopt(self, state: TwinState, observation: Observation) -> State:
        """Each epoch's first call: the state as this engine keeps it."""

    @abstractmethod
    def take(self, state: State, pilots: SplitPilots, lag: int) -> State:
        """One epoch in working units. The caller sets `age` and `started` from the decision."""

    def split(self, y: Tensor, phi: PilotOperator, mask: Tensor | None) -> SplitPilots:
        """Hold out the pilots that the gate needs, whatever y is."""
        return split_pilots(y, phi, mask, self.held_out_share)

    def estimate_noise(self, state: State, fitting: Pilots) -> tuple[Tensor, Tensor]:
        """The noise power [B] of pilots in the state's working units, and the next `noise_weight` [B].

        A link that has not started has no such units, and its pilots come with a mean power of one.
        """
        return estimate_noise(state, fitting)

    def for_noise(self, state: State, fitting: Pilots) -> Pilots:
        """The pilots as `estimate_noise` needs them, which would take a radio's steps for noise."""
        return roughly_synchronised(state, fitting, self.follows)

    def advance(self, state: TwinState, observation: Observation, lag: int) -> State:
        """A link whose epoch fails goes on as if its packet were lost. See eq:state-age."""
        observation = without_corrupt(state, observation)
        following = self._tried(state, observation, lag)
        if (failed := following.belief.failed()) is None:
            return following
        warn_of_failure()
        following = self._tried(state, _lost(observation, failed), lag)
        # Training skips a batch whose loss is not finite.
        if following.belief.failed() is not None and not following.belief.mean.requires_grad:
            raise InputError("the prediction is not finite; check the predictor and the weights, or start a new state")
        return following

    def _tried(self, given: TwinState, observation: Observation, lag: int) -> State:
        own = divided(observation)
        state, separated = self.adopt(given, own), None
        if observation.ports > 1:
            record = (state.port or new_record(state.unit, state.grid[1])) if self.learns_ports else None
            separation = Separation(observation, record)
            state, whole = replace(state, port=separation.next_record()), separation.whole()
            if self.held_out_share:
                own, separated = separation.without(self._held_out(own)), whole.y
            else:
                own = whole
        elif state.port is not None:
            state = replace(state, port=None)
        state, pilots = self._in_working_units(state, own, separated)
        state = self.take(state, pilots, lag)
        age = (state.age + 1).masked_fill(state.decision == REFRESH, 0)
        return replace(state, age=age, started=state.started | pilots.all.heard)

    def _held_out(self, observation: Observation) -> Tensor:
        """Which pilots [B,M] the gate will get."""
        y = observation.y.detach()
        numbers = torch.arange(1, y.shape[-1] + 1, device=y.device).to(y).expand(y.shape)
        held = self.split(numbers, observation.operator(), observation.mask).held_out.y.real.long()
        return y.new_zeros(len(y), 1 + y.shape[-1], dtype=torch.bool).scatter(-1, held, True)[:, 1:]

    def _in_working_units(
        self, state: State, observation: Observation, separated: Tensor | None
    ) -> tuple[State, SplitPilots]:
        """Split the pilots, and scale them and the state. Only fitting pilots set the scale.

        `separated` [B,M] takes the place of y after the gate.
        """
        y, phi, mask = observation.y, observation.operator(), observation.mask
        weights = observation.beams if observation.phi is None else phi.dense()
        alive = y.any(-1) if weights is None else y.any(-1) & weights.flatten(1).any(-1)
        if may_be_clear(alive):
            mask = alive.unsqueeze(-1).expand(y.shape) if mask is None else mask & alive.unsqueeze(-1)
        pilots = self.split(y, phi, mask)
        separated = None if separated is None else self.split(separated, phi, mask).all.y
        fitting, present = pilots.fitting, pilots.fitting.present.clamp_min(1)
        column_energy = fitting.phi.column_energy.detach().mean(-1) * pilots.all.present / present
        alive, ones = column_energy.bool(), torch.ones_like(column_energy)
        column_norm = torch.where(alive, column_energy, ones).sqrt()
        received = energy(fitting.y.detach()) / present
        phi = pilots.all.phi.scaled(column_norm.reciprocal().unsqueeze(-1))
        noise_var, noise_weight = observation.noise_var, ones
        if noise_var is None:
            guess = torch.where(state.started, state.unit * column_norm, positive(received).sqrt())
            guessed = pilots.replaced(pilots.all.y / guess.unsqueeze(-1), phi)
            level, noise_weight = self.estimate_noise(state, self.for_noise(state, guessed.fitting))
            noise_var = level * guess.square()
        # Noise below this cannot be told from rounding: about 60 dB down in single precision.
        noise_var = noise_var.maximum(8 * torch.finfo(y.dtype).eps * received)
        alive = alive & noise_var.bool()
        sigma = torch.where(alive, noise_var, ones).sqrt()
        unit = torch.where(alive, sigma / column_norm, state.unit)
        belief = state.belief.rescaled(torch.where(state.started, state.unit / unit, ones))
        noise_weight = torch.where(alive, noise_weight, state.noise_epochs)
        state = replace(state, belief=belief, unit=unit, noise_weight=noise_weight)
        pilots = pilots.replaced(pilots.all.y / sigma.unsqueeze(-1), phi)
        return state, pilots if separated is None else pilots._replace(separated=separated / sigma.unsqueeze(-1))
