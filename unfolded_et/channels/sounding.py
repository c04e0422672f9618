"""Sound true channels with seeded pilots."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unfolded_et.channels.cyclic_shifts import shifted_symbols, superposed
from unfolded_et.channels.srs import NrSrs, hop_order
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import Grid, Tones
from unfolded_et.sensing.tensors import mean_power, power
from unfolded_et.settings import require, require_within
from unfolded_et.twin.inputs import Observation

PAPER_PILOT_SHARE = 34 / 128
PilotKind = Literal["gaussian", "random", "comb", "srs", "beams", "chosen-beams"]
BEAM_KINDS = "beams", "chosen-beams"
# Keeps the pilots' random numbers apart from those of a channel drawn with the same seed.
PILOT_STREAM = 7
NR_SETTINGS = ("b_srs", "b_hop", "n_rrc", "n_shift")


@dataclass(frozen=True)
class Sounding:
    """`kind`: Gaussian matrices with unit columns; or single grid positions, drawn at random or as an
    even comb that moves on by one position each epoch; or `srs`, where all antennas hear every `comb`-th
    tone of one of `hops` sub-bands; or `beams`, where that many rows of the array's DFT codebook take
    their turn to hear every `comb`-th tone. `chosen-beams` draws the same sweep, for a model's choices to replace.

    With `c_srs`, NR's own parameters place the srs pilots instead of `hops`. With `ports`, that many links in a row
    share their srs pilots on evenly spaced cyclic shifts, or on NR's shifts and combs, and the SNR is each one's.

    With `noise: per-epoch` each epoch's pilots have the given SNR; with `fixed` the noise floor is
    constant, and the SNR holds on average over the trajectory. Through beams it is that of one antenna.
    """

    pilots: int | None = None  # null: 34/128 of the bins
    snr_db: float = 10.0
    kind: PilotKind = "gaussian"
    noise: Literal["per-epoch", "fixed"] = "per-epoch"
    comb: int = 1
    hops: int = 1
    moving: bool = False  # the srs comb's offset changes from epoch to epoch
    beams: int | None = None  # per epoch
    comb_offset: int = 0
    repetition: int = 1  # epochs for which each hop lasts
    ports: int = 1
    c_srs: int | None = None  # this and the rest as in `NrSrs`
    b_srs: int = 0
    b_hop: int = 0
    n_rrc: int = 0
    n_shift: int = 0

    def __post_init__(self) -> None:
        require_within(self, -100, 200, "snr_db")
        if self.pilots is not None:
            require_within(self, 1, math.inf, "pilots")
        require_within(self, 1, math.inf, "comb", "hops", "repetition", "ports")
        for flag in self._given("comb_offset", "repetition", "ports", "c_srs", *NR_SETTINGS):
            require(self.kind == "srs", f"{flag} describes srs pilots; add --pilot-kind srs")
        for flag in self._given(*NR_SETTINGS):
            require(self.c_srs is not None, f"{flag} is one of NR's parameters; add --c-srs")
        require_within(self, 0, self.comb - 1, "comb_offset")
        own_hops = self.nr is None or (self.hops, self.moving) == (1, False)
        require(own_hops, "with --c-srs, --b-srs and --b-hop set the hops; leave out --hops and --moving-comb")
        require(self.through_beams or self.beams is None, "--beams describes beam pilots; add --pilot-kind beams")
        if self.through_beams:
            require(self.beams is not None, f"--pilot-kind {self.kind} needs the beams per epoch; add --beams R")
            require_within(self, 1, math.inf, "beams")
            require(self.pilots is None, "beam pilots are counted by --beams and --comb; leave out --pilots")
            require(
                (self.hops, self.moving) == (1, False), "beams keep to one comb; leave out --hops and --moving-comb"
            )
        elif self.kind == "srs":
            require(self.pilots is None, "srs pilots are counted by --comb and --hops; leave out --pilots")
        else:
            plain = (self.comb, self.hops, self.moving) == (1, 1, False)
            require(plain, "--comb, --hops and --moving-comb describe srs pilots; add --pilot-kind srs")

    def _given(self, *names: str) -> list[str]:
        """Those that are not at their default, as flags."""
        changed = (f.name for f in fields(self) if f.name in names and getattr(self, f.name) != f.default)
        return [f"--{name.replace('_', '-')}" for name in changed]

    @property
    def nr(self) -> NrSrs | None:
        if self.c_srs is None:
            return None
        return NrSrs(self.c_srs, self.b_srs, self.b_hop, self.n_rrc, self.n_shift, self.comb, self.ports)

    @property
    def hop_count(self) -> int:
        return self.hops if self.nr is None else self.nr.hops

    @property
    def through_beams(self) -> bool:
        return self.kind in BEAM_KINDS

    def __str__(self) -> str:
        if self.beams is not None:
            comb = f" (comb {self.comb})" * (self.comb > 1)
            how = "swept" if self.kind == "beams" else "chosen"
            return f"pilots through {self.beams} {how} beam{'s' * (self.beams > 1)}{comb} at {self.snr_db:g} dB"
        parts = [f"{'moving ' * self.moving}comb {self.comb}", f"{self.hop_count} hop{'s' * (self.hop_count > 1)}"]
        parts += [f"C_SRS {self.c_srs}, B_SRS {self.b_srs}"] * (self.c_srs is not None)
        parts += [f"repetition {self.repetition}"] * (self.repetition > 1) + [f"{self.ports} ports"] * (self.ports > 1)
        pattern = f" ({', '.join(parts)})"
        return f"{self.kind} pilots{pattern * (self.kind == 'srs')} at {self.snr_db:g} dB"

    def rows(self, grid: Grid) -> int:
        if self.kind == "srs" or self.through_beams:
            heard = self.beams or grid[0]
            require(heard <= grid[0], f"{heard} beams are more than the codebook's {grid[0]}; ask for fewer")
            return heard * len(self.tones(grid[1], 0))
        bins = math.prod(grid)
        rows = self.pilots or max(1, round(PAPER_PILOT_SHARE * bins))
        require(self.kind == "gaussian" or rows <= bins, f"{rows} pilots do not fit a grid of {bins}; ask for fewer")
        return rows

    def tones(self, subcarriers: int, epoch: int) -> Tensor:
        """The tones that `srs` sounds in a 0-based epoch. Every epoch's are a shift of the first's.

        Where the hops do not divide the comb's teeth, sub-bands are rounded up and overlap. A moving
        comb has only the teeth that fit at every offset, and shows each sub-band every offset in turn.
        """
        epoch //= self.repetition
        if self.nr is not None:
            return self.nr.tones(subcarriers, epoch, self.comb_offset)
        fits = self.comb * self.hops <= subcarriers
        require(fits, f"comb {self.comb} with {self.hops} hops does not fit {subcarriers} tones; lower one of them")
        teeth = subcarriers // self.comb if self.moving else math.ceil((subcarriers - self.comb_offset) / self.comb)
        width = math.ceil(teeth / self.hops)
        start = hop_order(epoch, self.hops) * (teeth - width) // max(self.hops - 1, 1)
        offset = (self.comb_offset + self.moving * sum(divmod(epoch, self.hops))) % self.comb
        return (start + torch.arange(width)) * self.comb + offset

    def cycle(self, antennas: int) -> int:
        """The epochs until srs pilots or a sweep have been everywhere that they go."""
        sweep = math.ceil(antennas / (self.beams or antennas))
        return sweep * self.hop_count * self.repetition * (self.comb if self.moving else 1)

    def swept(self, antennas: int, epoch: int) -> Tensor:
        """The rows [R] of the codebook that the sweep sounds in a 0-based epoch."""
        assert self.beams is not None
        return (epoch * self.beams + torch.arange(self.beams)) % antennas

    def stored_bytes(self, x: Tensor, grid: Grid) -> int:
        """About what the pilots of x [B,T,N] take once they are all drawn."""
        count, epochs, bins = x.shape
        each = self.rows(grid) * (bins if self.kind == "gaussian" else 4) + (self.beams or 0) * grid[0]
        return x.element_size() * count * epochs * each

    def epochs(
        self,
        x: Tensor,
        grid: Grid,
        seed: int,
        first: int = 0,
        snr_db: Tensor | None = None,
        *,
        array: tuple[int, ...] | None = None,
        subcarrier_index: Tones = None,
        sounded_before: int = 0,
    ) -> Iterator[Observation]:
        """The pilots of each epoch of x [B,T,N].

        A trajectory's pilots depend on the seed and on its position `first` + b only, so that
        working in chunks changes nothing. `snr_db` [B] gives each trajectory its own SNR.
        `srs` counts the columns in the order of `subcarrier_index`, and starts `sounded_before` epochs into its cycle.
        """
        bins = x.shape[-1]
        rows = self.rows(grid)
        seeds = (np.random.SeedSequence([seed, first + b, PILOT_STREAM]).generate_state(1) for b in range(len(x)))
        generators = [torch.Generator().manual_seed(int(state[0])) for state in seeds]

        def normal(*shape: int) -> Tensor:
            # Single-precision draws, so that a file gives the same pilots in either precision.
            return torch.stack([torch.randn(shape, dtype=torch.cfloat, generator=g) for g in generators]).to(x)

        noise_share = 10 ** (-(self.snr_db if snr_db is None else snr_db) / 10)
        average = mean_power(x) * (bins / rows if self.kind == "gaussian" else 1)
        first_entries = torch.arange(self.beams or grid[0], device=x.device).unsqueeze(-1) * grid[1]
        columns = torch.tensor(subcarrier_index or range(grid[1])).argsort()
        codebook = dft_codebook(array or grid[:1], x) if self.through_beams else None
        combs = 1 if self.nr is None else self.nr.combs
        first_comb = self.comb_offset * combs // self.comb
        sent = shifted_symbols(x, self.ports, rows // grid[0], combs, first_comb) if self.ports > 1 else None
        for t in range(x.shape[1]):
            phi = index = beams = None
            if codebook is not None:
                beams = codebook[self.swept(grid[0], t + sounded_before)].expand(len(x), -1, -1)
            if self.kind == "gaussian":
                phi = normal(rows, bins)
                phi = phi * torch.linalg.vecdot(phi, phi, dim=-2).real.rsqrt().unsqueeze(-2)
            elif self.kind == "random":
                index = torch.stack([torch.randperm(bins, generator=g)[:rows] for g in generators]).to(x.device)
            elif self.kind == "srs" or self.through_beams:
                heard = columns[self.tones(grid[1], t + sounded_before)].to(x.device)
                index = (first_entries + heard).flatten().expand(len(x), rows)
            else:
                index = ((torch.arange(rows, device=x.device) * bins // rows + t) % bins).expand(len(x), rows)
            unsounded = Observation(
                x.new_zeros(len(x), rows), phi, None, index, None, grid, array, subcarrier_index, beams
            )
            clean = unsounded.operator().apply(x[:, t])
            signal = power(clean if beams is None else x[:, t]).mean(-1) if self.noise == "per-epoch" else average
            # An all-zero epoch is a lost packet: it stays zero, and its noise level is never used.
            received = (x[:, t] != 0).any(-1)
            noise_var = torch.where(signal > 0, signal, torch.where(average > 0, average, 1)) * noise_share
            if sent is None:
                y = (clean + normal(rows) * noise_var.sqrt().unsqueeze(-1)) * received.unsqueeze(-1)
                yield unsounded._replace(y=y, noise_var=noise_var)
            else:
                yield superposed(unsounded._replace(y=clean, noise_var=noise_var), sent[:, t], normal(rows))


def resounded(pilots: Observation, x: Tensor, **changes: Tensor) -> Observation:
    """The `pilots` of the channels x [B,...,N], with their noise, had they been sent with these `changes`."""

    def noiseless(sent: Observation) -> Tensor:
        own = sent.operator().apply(x)
        if sent.symbols is None:
            return own
        symbols = sent.symbols[:: sent.ports].movedim(-2, 1).unsqueeze(-2)
        own = own.unflatten(0, (-1, sent.ports)).unflatten(-1, (-1, symbols.shape[-1]))
        return (own * symbols).sum(1).flatten(-2).repeat_interleave(sent.ports, 0)

    other = pilots._replace(**changes)  # type: ignore[arg-type]
    return other._replace(y=noiseless(other) + (pilots.y - noiseless(pilots)))


def whole(epochs: Iterable[Observation]) -> Observation:
    """Stack single epochs [B,...] into trajectories [B,T,...]."""
    columns = zip(*epochs, strict=True)
    return Observation._make(torch.stack(part, 1) if isinstance(part[0], Tensor) else part[0] for part in columns)
