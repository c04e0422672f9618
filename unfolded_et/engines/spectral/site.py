"""What the links of one site have in common, and a new link may therefore start from."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.spectra import Spectra
from unfolded_et.sensing.band import Band
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.tensors import positive, power

KNOTS = 12  # of each profile
FINEST_DELAY, FINEST_SHIFT = 0.01, 0.02  # cycles per tone and per epoch; beyond them the knots spread out
PACE = 25.0  # a profile has further to go than a network's weight, at the same learning rate
FIT_STEPS, FIT_RATE = 100, 0.02
MOST_CELLS, MOST_EPOCHS = 1024, 8  # that the modes are fitted on
NOISE = 0.05  # over a link's mean power; what is weaker needs no mode of its own


class Site(nn.Module):
    """Starting modes for an array of so many `antennas`, a power delay profile and a Doppler spectrum.

    It changes nothing until it is trained. With no antennas it has no weights either.
    """

    def __init__(self, antennas: int) -> None:
        super().__init__()
        self.antennas = antennas
        if antennas:
            self.delay, self.doppler = nn.Parameter(torch.zeros(KNOTS)), nn.Parameter(torch.zeros(KNOTS))
            self.basis: Tensor
            self.register_buffer("basis", torch.zeros(antennas, antennas, 2))

    def modes(self, usual: Tensor) -> Tensor:
        """[B,A,A] in place of the `usual` ones, on the site's own array."""
        if usual.shape[-1] != self.antennas or not self.basis.any():
            return usual
        return torch.view_as_complex(self.basis).to(usual).expand_as(usual)

    def spectra(self, usual: Spectra, band: Band) -> Spectra:
        if not self.antennas:
            return usual
        delay = usual.position * usual.reach.unsqueeze(-1) / band.delays
        shift = doppler_lines(delay.dtype, delay.device).shift
        by_delay = _between(self.delay, ((delay / FINEST_DELAY).asinh() + 1) / 6) * usual.in_use
        by_shift = _between(self.doppler, (shift.abs() / FINEST_SHIFT).asinh() / 4)
        return usual._replace(
            delay=usual.delay + pad(by_delay, (0, band.delays - delay.shape[-1])), doppler=usual.doppler + by_shift
        )

    @torch.enable_grad()
    def fit_modes(self, channels: Tensor, array: tuple[int, ...] | None) -> None:
        """The modes under which true `channels` [B,T,A,K] are likeliest, if each delay has its own power in each.

        That makes every delay as sparse as it can be. The eigenvectors of the site's covariance would not: they
        mix the directions of all its links.
        """
        cells, start = _strong_delays(channels), dft_codebook(array or (self.antennas,), channels)
        turn = torch.zeros_like(start.real, requires_grad=True)
        optimizer = torch.optim.Adam([turn], FIT_RATE)

        def turned() -> Tensor:
            return start @ torch.linalg.matrix_exp(torch.complex(turn - turn.mT, turn + turn.mT) / 2)

        # Under much noise the likelihood has few optima, so the fit begins there.
        for noise in torch.logspace(2, 0, FIT_STEPS).tolist():
            optimizer.zero_grad()
            (power(cells @ turned().conj()).mean(1) + noise * NOISE).log().mean().backward()
            optimizer.step()
        self.basis.copy_(torch.view_as_real(turned().detach()))


def _strong_delays(channels: Tensor) -> Tensor:
    """[cells, epochs, A]: an even sample of the links' delays that stand above the noise."""
    channels = channels[:, :: -(-channels.shape[1] // MOST_EPOCHS)]
    taper = torch.hann_window(channels.shape[-1] + 1, device=channels.device)[1:].sqrt()
    cells = torch.fft.ifft(channels * taper).movedim(-1, 1)
    cells = (cells * positive(power(cells).mean((1, 2, 3), keepdim=True)).rsqrt()).flatten(0, 1)
    cells = cells[power(cells).mean((1, 2)) > NOISE]
    return cells[:: max(1, -(-len(cells) // MOST_CELLS))].contiguous()


def _between(knots: Tensor, place: Tensor) -> Tensor:
    """The log weights at `place` [...], from 0 to 1, on straight lines between the `knots`."""
    distance = place.clamp(0, 1).unsqueeze(-1) * (KNOTS - 1) - torch.arange(KNOTS, device=place.device)
    return (1 - distance.abs()).relu() @ (PACE * knots.to(place))
