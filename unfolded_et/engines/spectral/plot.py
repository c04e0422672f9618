"""Draw the delay and Doppler spectra that a twin has learned, beside the true channel's."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_et.engines.spectral.axes import doppler_lines
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.radio.state import RadioState
from unfolded_et.radio.syncs import DELAY, PHASE
from unfolded_et.sensing.tensors import phasor, positive, power
from unfolded_et.twin.state import TwinState

RANGE_DB = 45


@torch.no_grad()
def draw_spectra(figure: Figure, state: TwinState, channel: Tensor) -> None:
    """For the first link of the `state`, and its true `channel` [T,A,K] over the same epochs, both on the CPU."""
    belief, receiver = state.belief, RadioState.of(state).receiver
    assert isinstance(belief, SpectralBelief)
    # The synchroniser holds the channel's steady turn and its timing.
    rate, late = (0.0, 0.0) if receiver is None else (receiver.steady_rates()[0, PHASE], receiver.sync[0, DELAY])
    spectra, band, real = belief.link.spectra, belief.band, belief.scale.dtype
    (shift, width), extent = doppler_lines(real, belief.scale.device), int(spectra.extent[0])
    learned = spectra.cells()[0, :, :, :extent].sum(1) / width.unsqueeze(-1)
    cycles = ((torch.arange(extent) - belief.link.window.sync[0, 0, 1]) / band.delays + late / band.tones).to(real)
    shift = shift + rate / (2 * torch.pi)
    true = _periodogram(channel, band.places.to(real), shift, cycles)
    delay = (cycles * band.tones).numpy()

    images, profiles = figure.subplots(2, 2)
    for panel, name, values in zip(images, ("learned", "true, through a Hann window"), (learned, true), strict=True):
        image = panel.pcolormesh(delay, shift.numpy(), _below_peak(values), vmin=-RANGE_DB, vmax=0)
        panel.set(title=name, xlabel="delay (bins)", ylabel="Doppler shift (cycles per epoch)")
        profiles[0].plot(delay, _below_peak(width @ values), label=name.split(",")[0])
        profiles[1].plot(shift.numpy(), _below_peak(values.sum(1)))
    figure.colorbar(image, ax=images, label="dB")
    for panel, label in zip(profiles, ("delay (bins)", "Doppler shift (cycles per epoch)"), strict=True):
        panel.set(xlabel=label, ylabel="power (dB)", ylim=(-RANGE_DB, 3))
        panel.grid(alpha=0.3)
    visible = np.maximum(_below_peak(width @ learned), _below_peak(width @ true)) > -RANGE_DB
    for panel in (*images, profiles[0]):
        panel.set_xlim(delay[0], min(delay[-1], 1.2 * delay[visible].max(initial=0) + 4))
    profiles[0].legend(frameon=False)


def _periodogram(channel: Tensor, tones: Tensor, shift: Tensor, cycles: Tensor) -> Tensor:
    """[V,D] of a channel [T,A,K], at Doppler shifts [V] and at delays of so many `cycles` [D] per tone."""

    def analysis(places: Tensor, frequencies: Tensor) -> Tensor:
        taper = torch.sin(torch.pi * (places + 1) / (places.max() + 2)).square()
        return (taper * phasor(2 * torch.pi * frequencies.unsqueeze(-1) * places)).to(channel.dtype)

    over_time = analysis(torch.arange(len(channel)).to(tones), -shift)
    return power(over_time @ channel.transpose(0, 1) @ analysis(tones, cycles).mT).sum(0)


def _below_peak(values: Tensor) -> np.ndarray:
    return 10 * positive(values / positive(values.max())).log10().numpy()
