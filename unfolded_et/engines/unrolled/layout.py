"""Where a link's bins lie: a padded band, the delays that are kept, and the transforms between the two."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_et.sensing.band import band_of
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import Grid, Tones
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import wrapped

MOST_PADDING = 200  # tones that are always enough to keep a band's two edges apart
SPARE_BINS, SPARE_SHARE = 3, 0.05  # kept at either end of a `delay_range`, for what leaks out of it


class Layout(NamedTuple):
    """The band is the middle of F tones, a power of two. Of their F delays, D in a row are kept."""

    places: Tensor  # [K] each column's tone
    sources: Tensor  # [F] each tone's column, or K
    inside: Tensor  # [F] one on the band
    beyond: Tensor  # [F] the square of the distance from it, up to one
    slope: Tensor  # [F] the radians by which a delay of one bin turns each tone back
    carrier: Tensor  # [F] the phase of the first delay that is kept
    delay: Tensor  # [D] in cycles per tone
    dft: Tensor  # [1,2,A,A] the modes of a link that has not been heard
    width: Tensor  # of the band, in tones
    bounds: Tensor  # [2] on the paths' delays, in cycles per tone

    @property
    def tones(self) -> int:
        return self.inside.shape[-1]

    @property
    def delays(self) -> int:
        return self.delay.shape[-1]

    @property
    def antennas(self) -> int:
        return self.dft.shape[-1]

    def to_tones(self, x: Planes) -> Planes:
        """[..., D] -> [..., F]."""
        return Planes.of(torch.fft.fft(x.each(self.on_every_delay).complex(), norm="ortho"))

    def to_delays(self, z: Planes) -> Planes:
        """[..., F] -> [..., D], the adjoint."""
        return self.to_every_delay(z)[..., : self.delays]

    def to_every_delay(self, z: Planes) -> Planes:
        """[..., F] -> [..., F]: those that are kept come first."""
        return Planes.of(torch.fft.ifft(z.complex(), norm="ortho"))

    def padded(self, columns: Tensor) -> Tensor:
        """[..., K] -> [..., F], with zeros between and around."""
        return pad(columns, (0, 1)).index_select(-1, self.sources)

    def columns(self, tones: Tensor) -> Tensor:
        """[..., F] -> [..., K]."""
        return tones.index_select(-1, self.places)

    def on_every_delay(self, kept: Tensor) -> Tensor:
        """[..., D] -> [..., F]."""
        return kept if self.delays == self.tones else pad(kept, (0, self.tones - self.delays))

    def turn(self, sync: Tensor) -> Planes:
        """[B,1,F]: what a radio's phase, timing offset and log gain [B,3,1] do to each tone."""
        phase, timing, gain = sync.split(1, 1)
        return Planes.phasor(phase - timing * self.slope + self.carrier) * gain.exp()


@lru_cache(16)
def layout_of(
    grid: Grid,
    array: tuple[int, ...] | None,
    subcarrier_index: Tones,
    delay_range: tuple[float, float] | None,
    real: torch.dtype,
    device: torch.device,
) -> Layout:
    band = band_of(grid[1], subcarrier_index, torch.device("cpu"))
    width = band.tones
    tones = 2 ** math.ceil(math.log2(width + min(max(width / 2, 4), MOST_PADDING)))
    bounds = (-1.0, 1.0) if delay_range is None else (delay_range[0] * band.spacing, delay_range[1] * band.spacing)
    spare = SPARE_BINS / width + SPARE_SHARE * (bounds[1] - bounds[0])
    first, last = math.floor((bounds[0] - spare) * tones), math.ceil((bounds[1] + spare) * tones)
    first, delays = (first, last - first) if last - first < tones else (0, tones)
    start = (tones - width) // 2
    tone, columns = torch.arange(tones, dtype=torch.float64, device="cpu"), torch.arange(grid[1], device="cpu")

    def placed(values: Tensor) -> Tensor:
        return values.to(device, real)

    return Layout(
        places=(band.places + start).to(device),
        sources=columns.new_full((tones,), grid[1]).index_copy(0, band.places + start, columns).to(device),
        inside=placed((tone >= start) & (tone < start + width)),
        beyond=placed((((tone - start - (width - 1) / 2).abs() - width / 2).relu() / (tones - width) * 2).square()),
        slope=placed(2 * math.pi * (tone - start - (width - 1) / 2) / width),
        carrier=placed(wrapped(-2 * math.pi * tone * first / tones)),
        delay=placed((first + tone[:delays]) / tones),
        dft=placed(Planes.of(dft_codebook(array or grid[:1], tone + 0j).mH)[None].packed()),
        width=placed(tone.new_tensor(width)),
        bounds=placed(tone.new_tensor(bounds)),
    )
