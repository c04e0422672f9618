"""A prior that the loop has never heard of."""

from dataclasses import dataclass, replace

import torch
from helpers import assert_close, assert_same_track, during, link, model

from unfolded_et.priors.prior import Prior
from unfolded_et.tracking.belief import Belief
from unfolded_et.tracking.state import HOLD
from unfolded_et.twin.twin import Twin


@dataclass(frozen=True)
class Sum(Belief):
    total: torch.Tensor

    mean = property(lambda self: self.total)
    variance = confidence = property(lambda self: torch.zeros_like(self.total.real))

    def rescaled(self, ratio):
        return Sum(self.total * ratio[:, None])


class Summing(Prior):
    """Adds up the matched filter's outputs, on links with grid pilots."""

    belief_type = Sum

    def suits(self, state, observation):
        return observation.pilot_index is not None and bool(observation.y.any())

    def adopt(self, state, observation):
        return replace(state, belief=Sum(state.belief.mean))

    def forecast(self, state, pilots, predictor):
        return pilots

    def expectation(self, forecast, pilots):
        raise AssertionError("paper mode follows no radio")

    def measure(self, state, forecast, pilots, follows, steps):
        return pilots

    def residuals(self, pilots):
        return pilots.held_out.y[:, None].expand(-1, 3, -1)

    def predicted_error(self, pilots):
        return pilots.all.count

    def store(self, state, measured, pilots, decision, lag, calm):
        return replace(state, belief=Sum(state.belief.total + pilots.all.phi.adjoint(pilots.all.y)), decision=decision)

    def smooth(self, state):
        return -state.x_hat[:, None]


class TwoPriors(Twin):
    def priors(self):
        return Summing(), self.prior


def test_a_link_stays_with_the_prior_that_suits_its_first_pilots():
    twin, grid_pilots, dense = TwoPriors(model("paper").settings), link(kind="index", rows=32)[2], link()[2]
    track = twin(**grid_pilots, lag=1)
    assert_close(track.x_hat, model("ls")(**grid_pilots).x_hat.cumsum(1))
    assert_close(track.x_smoothed, -track.x_hat)
    assert isinstance(twin(**dense, state=track.state).state.belief, Sum)
    first = twin(**dense)
    assert_same_track(first, model("paper")(**dense))
    assert_same_track(twin(**grid_pilots, state=first.state), model("paper")(**grid_pilots, state=first.state))


def test_lost_first_packets_leave_the_choice_open():
    twin, pilots = TwoPriors(model("paper").settings), link(kind="index")[2]
    pilots["y"][:, 0] = 0
    state = twin.step(None, **during(pilots, 0))
    assert (state.decision == HOLD).all() and not isinstance(state.belief, Sum)
    assert isinstance(twin.step(state, **during(pilots, 1)).belief, Sum)
