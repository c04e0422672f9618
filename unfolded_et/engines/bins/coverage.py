"""Which part of the channel a link's pilots have left unresolved.

Random pilots let a sparse model infer what they do not measure. A comb, a sub-band or a set of
beams does not: it cannot tell some bins apart, and a model on the bins does not notice. For such
*patterned* pilots a fixed probe channel is carried along, from which each epoch removes what its
pilots see. What remains of the probe is what has not been sounded.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.sensing.grid import Grid, to_bins, to_channel
from unfolded_et.sensing.operators import PilotOperator, SubsampledDFT
from unfolded_et.sensing.pilots import Pilots
from unfolded_et.sensing.tensors import energy, lifted, may_be_set, phasor, pick, power
from unfolded_et.solvers.cg import conjugate_gradient
from unfolded_et.twin.parts import map_tensors, stored

PEAKED = 8.0  # on the kurtosis of a bin's overlaps with the others, which is 2 or 3 for random pilots
ALIASED = 0.9  # on the largest squared overlap
STRONG_ALIAS, OVERSAMPLING = 0.85, (2, 8)  # the same, searched between the bins of angle and delay
BLIND = 1e-3  # on a column's energy over the largest
REGROWTH = 0.01  # per epoch: what was sounded long ago counts as unsounded again
LEVEL_RATE = 0.25
STALE_SHARE = 0.5  # of the error that moved pilots find on their return: its mean while they were away
NOTABLE = 0.1  # a share of the probe's power
PROJECTION_ITERATIONS = 12


@stored("coverage")
class Coverage(NamedTuple):
    """Energies are in the user's units. Where pilots have no pattern, all is zero but an error that they showed."""

    patterned: Tensor  # [B]
    unsounded: Tensor  # [B, N] what no pilots have seen of the probe
    last_seen: Tensor  # [B, N] what the last pilots saw of it
    repeated: Tensor  # [B] the last pilots had all been sounded before
    doubt: Tensor  # [B] how far the unsounded part is unknown: 1 after a refresh, less while a map is fresh
    level: Tensor  # [B] running energy of the channel
    bin_error: Tensor  # [B, N] the least error that the pilots leave
    entry_error: Tensor  # [B, N] the same, by entry of the grid

    def has_lasting_gap(self) -> Tensor:
        """Whether the pilots have come round again and left a notable part unsounded; [B]."""
        return self.repeated & (power(self.unsounded).mean(-1) > NOTABLE)

    def unadmitted(self) -> "Coverage":
        """The same, but adding nothing to any variance."""
        return self._replace(bin_error=0 * self.bin_error, entry_error=0 * self.entry_error)

    def widened(self, shown: Tensor, judged: Tensor) -> "Coverage":
        """With at least the error energy [B] that held-out pilots have `shown`, on the links that they `judged` [B]."""
        least = (shown / self.bin_error.shape[-1]).unsqueeze(-1)
        bins, entries = (
            pick(judged, (error * self.patterned.unsqueeze(-1)).maximum(least), error)
            for error in (self.bin_error, self.entry_error)
        )
        return self._replace(bin_error=bins, entry_error=entries)

    def is_widened(self) -> Tensor:
        """[B], by that alone."""
        return ~self.patterned & self.bin_error[:, 0].bool()

    def bin_variance(self, claimed: Tensor) -> Tensor:
        """`claimed` [B,N], with what its sum lacks of the unresolved error."""
        total = self.bin_error.sum(-1, keepdim=True)
        if not may_be_set(total[:, 0] > 0):
            return claimed
        return claimed + self.bin_error * ((total - claimed.sum(-1, keepdim=True)).relu() / total.where(total > 0, 1))

    def entry_variance(self, claimed: Tensor, grid: Grid) -> Tensor:
        """`claimed` [B,A,K], raised to the unresolved error of each entry."""
        return claimed.maximum(self.entry_error.unflatten(-1, grid))


class Survey(NamedTuple):
    """How an epoch's pilots lie against the earlier ones; each [B]. Their values play no part."""

    patterned: Tensor
    moved: Tensor  # patterned, and not where the last ones were
    novel: Tensor  # and on a part of the channel that is not known yet
    uneven: Tensor  # moved, and on a comb across the whole grid that is too uneven for strong aliases

    @property
    def doubts(self) -> tuple[Tensor, Tensor]:
        """As `expecting` takes them."""
        return self.patterned & ~self.uneven, self.novel & ~self.uneven


def survey(coverage: Coverage | None, phi: PilotOperator, grid: Grid | None) -> Survey:
    patterned = is_patterned(phi)
    never = torch.zeros_like(patterned)
    if coverage is None or not may_be_set(patterned):
        return Survey(patterned, never, never, never)
    probe = _probe(coverage.unsounded, grid).expand_as(coverage.unsounded)
    parts = torch.stack([probe, probe - coverage.last_seen, coverage.unsounded], 1)
    whole, elsewhere, unsounded = energy(phi.apply_each(parts).detach()).unbind(1)
    moved = patterned & coverage.patterned & (elsewhere > 0.5 * whole)
    novel = moved & (coverage.doubt * unsounded > NOTABLE * whole)
    if grid is None or not may_be_set(moved):
        return Survey(patterned, moved, novel, never)
    return Survey(patterned, moved, novel, moved & _is_uneven_comb(_seen(phi, probe), probe, grid))


@torch.no_grad()
def is_patterned(phi: PilotOperator) -> Tensor:
    """Whether the pilots confuse some bins far more than random ones would, or miss some altogether; [B]."""
    # |φᵢᴴφ|² / ‖φ‖⁴ between the longest column φ and each of the others
    size, longest = phi.column_energy.max(-1, keepdim=True)
    overlaps = (power(phi.adjoint(phi.columns(longest).squeeze(-1))) / lifted(size.square())).scatter(-1, longest, 0)
    # Rounding must not count as a pattern where the pilots resolve everything.
    peaked = energy(overlaps) > (overlaps.sum(-1) + 1e-3).square() * (PEAKED / overlaps.shape[-1])
    return peaked | (overlaps.amax(-1) > ALIASED) | (phi.column_energy < BLIND * size).any(-1)


@torch.no_grad()
def covered(
    coverage: Coverage | None,
    patterned: Tensor,
    pilots: Pilots,
    grid: Grid | None,
    unit: Tensor,
    *,
    before: Tensor,
    after: Tensor,
    refreshed: Tensor,
    held: Tensor,
) -> Coverage:
    """The coverage once `pilots` have corrected the prediction `before` to `after`, both [B,N] in working units.

    A link that `refreshed` [B] has forgotten all earlier pilots, and one that `held` has ignored these.
    """
    nothing, zeros = torch.zeros_like(after), torch.zeros_like(unit)
    never = torch.zeros_like(patterned)
    blank = Coverage(never, nothing, nothing, never, zeros, zeros, nothing.real, nothing.real)
    if coverage is None and not may_be_set(patterned):
        return blank
    known, phi, probe = coverage or blank, pilots.phi, _probe(after, grid).expand_as(after)
    continues = known.patterned & ~refreshed
    earlier = pick(continues, torch.lerp(known.unsounded, probe, REGROWTH), probe)
    unsounded, last_seen = earlier - _seen(phi, earlier), _seen(phi, probe)
    repeated = energy(earlier - unsounded) < NOTABLE**2 * energy(last_seen)
    # The unsounded part drifts away from a map as fast as the sounded part does.
    change = energy(phi.apply(after - before)) / lifted(energy(pilots.y))
    doubt = torch.where(refreshed, 1, (known.doubt + change).clamp_max(1))
    scale = unit.square()
    level = pilots.channel_energy().squeeze(-1) * scale
    level = torch.where(continues, torch.lerp(known.level, level, LEVEL_RATE), level)

    # The error of three parts: never sounded, sounded just now, and sounded earlier.
    never_share, now_share = ((energy(part) / energy(probe)).clamp_max(1) for part in (unsounded, last_seen))
    # Whatever energy the estimate has put in the first part is a guess, and adds to the error there.
    guessed = (energy(after) * scale - (1 - never_share) * level).relu().minimum(100 * never_share * level)
    unknown = (doubt * (never_share * level + guessed)).unsqueeze(-1)
    unfitted = (now_share * _missed_energy(pilots, after) * scale).unsqueeze(-1)
    earlier_share = (1 - never_share - now_share).relu() * repeated
    stale = (STALE_SHARE * earlier_share * _missed_energy(pilots, before) * scale).unsqueeze(-1)
    bin_error = unknown * _suspects(pilots, unsounded, probe) + (unfitted + stale) / after.shape[-1]
    entry_error = bin_error
    if grid is not None:
        parts, _ = _entry_shares(torch.stack([unsounded, last_seen, probe - last_seen], 1), probe, grid)
        entry_error = (torch.stack([unknown, unfitted, stale], 1) * parts).sum(1)
    following = Coverage(patterned, unsounded, last_seen, repeated, doubt, level, bin_error, entry_error)
    return map_tensors(lambda new, old, none: pick(held, old, pick(patterned, new, none)), following, known, blank)


@torch.no_grad()
def _is_uneven_comb(seen: Tensor, probe: Tensor, grid: Grid) -> Tensor:
    """Whether the pilots that see this part [B,N] of the probe resolve every path, on the bins or between them; [B]."""
    shares, by_entry = _entry_shares(seen.unsqueeze(1), probe, grid)
    (antennas, subcarriers), (by_angle, by_delay) = grid, OVERSAMPLING
    overlaps = power(torch.fft.fft2(shares.view(-1, *grid), (by_angle * antennas, by_delay * subcarriers)))
    far = [
        torch.fft.fftfreq(n * k, 1 / n / k, device=seen.device).abs() >= k
        for n, k in zip(grid, OVERSAMPLING, strict=True)
    ]
    has_alias = (overlaps * (far[0].unsqueeze(-1) | far[1])).amax((-2, -1)) > STRONG_ALIAS
    # A sub-band blurs neighbouring delays, and a part of the array neighbouring angles.
    blur = overlaps[:, by_angle : by_angle + 1, 0].sum(-1) + overlaps[:, 0, by_delay : by_delay + 1].sum(-1)
    return by_entry.squeeze(1) & ~has_alias & (blur < NOTABLE)


def _missed_energy(pilots: Pilots, x: Tensor) -> Tensor:
    """The energy [B] of the error of x, if it is everywhere as large as on the pilots."""
    return (energy(pilots.residual(x)) - pilots.present).relu() / pilots.column_level.squeeze(-1)


def _entry_shares(parts: Tensor, probe: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """How `parts` [B,P,N] of the probe [B,N] spread over the grid's entries, and whether they keep to some [B,P]."""
    kept = (to_channel(parts, grid) / to_channel(probe, grid).unsqueeze(1)).flatten(-2)
    # Only pilots that read whole entries keep a real share of each. Others, such as beams, spread evenly.
    by_entry = kept.imag.square().sum(-1) < 0.01 * energy(kept)
    return _shares(torch.where(by_entry.unsqueeze(-1), power(kept), 1)), by_entry


def _suspects(pilots: Pilots, unsounded: Tensor, probe: Tensor) -> Tensor:
    """Each bin's share [B,N] of the unresolved error: bins that no pilot sees, and the aliases of strong ones."""
    visible = pilots.phi.column_energy
    blind = visible < BLIND * visible.amax(-1, keepdim=True)
    missed = blind * (power(unsounded) / lifted(power(probe))).clamp_max(1)
    weight = (missed.sum(-1, keepdim=True) / lifted(energy(unsounded)).unsqueeze(-1)).clamp_max(1)
    return torch.lerp(_shares(power(pilots.phi.adjoint(pilots.y))), _shares(missed), weight)


def _shares(weights: Tensor) -> Tensor:
    return weights / lifted(weights.sum(-1, keepdim=True))


def _seen(phi: PilotOperator, x: Tensor) -> Tensor:
    """The projection of x [B,N] on the rows of Φ. Orthogonal rows of one length take a single iteration."""
    if isinstance(phi, SubsampledDFT):
        return phi.projected(x)
    return phi.adjoint(conjugate_gradient(lambda r: phi.apply(phi.adjoint(r)), phi.apply(x), PROJECTION_ITERATIONS).x)


def _probe(like: Tensor, grid: Grid | None) -> Tensor:
    """Bins [N] of a channel with magnitude one and an irregular phase on every entry."""
    return _probe_on(grid or (1, like.shape[-1])).to(like, non_blocking=True)


@lru_cache(8)
def _probe_on(grid: Grid) -> Tensor:
    # A formula, where a generator's numbers might change under a stored state.
    n = torch.arange(math.prod(grid), device="cpu") % 65_521
    turns = (n * n % 65_521 * n * 40_503 % 65_521).double() / 65_521
    return to_bins(phasor(2 * math.pi * turns).view(grid))
