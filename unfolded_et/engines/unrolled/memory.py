"""All that the step carries from one sounding to the next."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.engines.unrolled.layout import Layout
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import pick
from unfolded_et.twin.parts import stored

ORDER = 4  # states of each bin's Kalman filter
LINES = 15  # of each bin's Doppler periodogram
HYPOTHESES = 4  # about how much each of the radio's phase, timing and gain wanders
GROUPS = 8  # of delays, each with a spatial covariance of its own
HABITS = 8  # running means that the controller keeps of the radio


class Notes(NamedTuple):
    """Logs [B,M,D], most of them of factors, that the controller leaves for the answer and for the next epoch."""

    carried: Tensor  # on the error at a sounding
    faded: Tensor  # on the fading since
    aliased: Tensor  # on the power that may belong to another delay
    age: Tensor
    focus: Tensor  # on a bin's say in how the sub-bands join
    disputed: Tensor  # the variance that comes of a path's being some other bin's


NOTES = len(Notes._fields)


@stored("unrolled-memory")
class Memory(NamedTuple):
    """Real tensors, links first; an axis of 2 holds the real and the imaginary part. All zeros is a cold start.

    Axes: B links, A antennas, M modes, D delays, F padded tones, R = ORDER, H = HYPOTHESES. The channel is the
    link's own, before the radio, in units of `unit`.
    """

    # The bins
    mean: Tensor  # [B,2,R,M,D] the channel and its derivatives in time
    covariance: Tensor  # [B,R,R,M,D] of their errors, on a tone that has just been sounded
    level: Tensor  # [B,M,D] mean power
    shift: Tensor  # [B,M,D] Doppler shift, in radians an epoch
    spread: Tensor  # [B,M,D] log of the Doppler spread over a new link's
    hidden: Tensor  # [B,C,M,D] the controller's own
    notes: Tensor  # [B,NOTES,M,D] its corrections to the next forecast: see `Notes`
    # The modes
    modes: Tensor  # [B,2,M,M] less the DFT's
    scatter: Tensor  # [B,2,GROUPS,M,M] the pilots' covariance in them
    noise: Tensor  # [B,M,1] log power
    precision: Tensor  # [B,M,1] of a pilot in the last sounding, with the radio's gain undone
    exposure: Tensor  # [B,M,1] the soundings that have heard it
    silence: Tensor  # [B,M,1] the epochs from the last of those to the link's last
    mode_doubt: Tensor  # [B,M,1] the variance that this has left in its phase
    # The tones
    known: Tensor  # [B,1,F] one where any sounding has been
    age: Tensor  # [B,1,F] epochs since then
    pilots: Tensor  # [B,1,F] one where that sounding had a pilot
    residual: Tensor  # [B,2,M,F] what the estimate left of it
    bank: Tensor  # [B,2,LINES,M,F] the soundings so far, summed at each Doppler line
    tone_doubt: Tensor  # [B,2,F] the log factor on its variance, and the variance of its phase
    # The radio: phase, timing offset and log gain
    sync: Tensor  # [B,3,1] of the last sounding
    centre: Tensor  # [B,3,1] about which they scatter
    rate: Tensor  # [B,3,1] CFO and drift
    anchor: Tensor  # [B,2,1] the young link's mean delay, as a phasor
    odds: Tensor  # [B,3,H] log, over a new link's
    habits: Tensor  # [B,HABITS,1]
    joints: Tensor  # [B,H,F] the variance of a step in phase that the estimate may have at each tone
    tilts: Tensor  # [B,H,F] and of its sub-band's delay
    strays: Tensor  # [B,2,F] by how much its soundings have lately missed the predicted phase and timing
    gauge: Tensor  # [B,1,F] the radians by which each tone has been turned, to join the sub-bands or anchor the timing
    # Each antenna's own chain: phase and log gain
    chains: Tensor  # [B,2,A] in the last sounding
    chain_odds: Tensor  # [B,2,H] log, over a new link's
    # The link
    unit: Tensor  # [B,1,1] in the user's units
    power: Tensor  # [B,1,1] the channel's on one tone, over all modes
    told: Tensor  # [B,1,1] the last noise_var, in working units; zero if none
    heard: Tensor  # [B,1,1] soundings since the cold start; a map counts as half of one
    interval: Tensor  # [B,1,1] epochs since the last of them

    @staticmethod
    def cold(links: int, layout: Layout, hidden: int) -> "Memory":
        def zeros(*shape: int) -> Tensor:
            return layout.inside.new_zeros(links, *shape)

        modes, tones, bins = layout.antennas, layout.tones, (layout.antennas, layout.delays)
        return Memory(
            *(zeros(*lead, *bins) for lead in ((2, ORDER), (ORDER, ORDER), (), (), (), (hidden,), (NOTES,))),
            *(zeros(*shape) for shape in ((2, modes, modes), (2, GROUPS, modes, modes), *[(modes, 1)] * 5)),
            *(zeros(*lead, tones) for lead in ((1,), (1,), (1,), (2, modes), (2, LINES, modes), (2,))),
            *(zeros(*shape) for shape in ((3, 1), (3, 1), (3, 1), (2, 1), (3, HYPOTHESES), (HABITS, 1))),
            *(zeros(rows, tones) for rows in (HYPOTHESES, HYPOTHESES, 2, 1)),
            *(zeros(2, size) for size in (modes, HYPOTHESES)),
            *(zeros(1, 1) for _ in range(5)),
        )

    def basis(self, layout: Layout) -> Planes:
        """[B,A,M]: the channel, as the chains have received it, is this times the modes."""
        phase, gain = self.chains[..., None].unbind(1)
        return Planes.unpacked(self.modes + layout.dft) * (Planes.phasor(phase) * gain.exp())

    def predicted_sync(self) -> Tensor:
        """[B,3,1]. The gain's centre is no prediction: it is how much louder a bold forecast always seems."""
        return pad(self.centre[:, :2], (0, 0, 0, 1))

    def where(self, chosen: Tensor, other: "Memory") -> "Memory":
        """This memory for the `chosen` links [B], and the `other` for the rest."""
        return Memory._make(a if a is b else pick(chosen, a, b) for a, b in zip(self, other, strict=True))

    def mean_age(self, layout: Layout) -> Tensor:
        """[B,1,1], of the band's tones that have been heard."""
        known = self.known * layout.inside
        return (self.age * known).sum(-1, keepdim=True) / known.sum(-1, keepdim=True).clamp_min(1)

    def is_finite(self) -> Tensor:
        """[B]. Whatever else has failed reaches these parts."""
        parts = self.mean, self.covariance, self.level, self.shift, self.spread, self.sync, self.tone_doubt
        of_radio = self.mode_doubt, self.chains, self.chain_odds
        return torch.stack([part.flatten(1).sum(1) for part in (*parts, *of_radio)]).sum(0).isfinite()

    def cleared(self, chosen: Tensor) -> "Memory":
        """With a cold start, one epoch on, for the `chosen` links [B]."""
        cold = Memory._make(torch.zeros_like(part) for part in self)
        return cold._replace(age=cold.age + 1, interval=cold.interval + 1).where(chosen, self)
