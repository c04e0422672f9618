"""A Wiener filter that is told what no receiver knows: each link's own spectra, noise and synchronisation.

It is told the link's spatial modes, every path's delay, and each path's power and Doppler spectrum in each mode; the
noise's spatial covariance; and each packet's phase, timing and gain. It hears the same pilots as the others, from the
first epoch on. It takes the modes as independent, so it is a yardstick and not a bound.
"""

import math

import torch
from torch import Tensor

from unfolded_et.channels.paths import Paths
from unfolded_et.channels.simulator import Trajectories
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.sensing.grid import to_bins, to_channel
from unfolded_et.sensing.tensors import phasor, power
from unfolded_et.twin.inputs import Observation


def autocorrelation(gains: Tensor, lags: int) -> Tensor:
    """[..., lags] of gains [..., S], from their tapered periodogram."""
    taper = torch.hann_window(gains.shape[-1], dtype=torch.float64)
    spectrum = power(torch.fft.fft(gains * taper, 2 * len(taper))) / taper.square().sum()
    return torch.fft.ifft(spectrum)[..., :lags]


def filtered(y: Tensor, steering: Tensor, times: Tensor, correlation: Tensor, epochs: int, ahead: int) -> Tensor:
    """The gains [2,T,P] of independent paths at each epoch and `ahead` of it, given the soundings up to that epoch.

    Sounding s came at times[s], and is y[s] [M] = steering[s] [M,P] @ gains + noise of unit power.
    `correlation` [P, lags] is each path's.
    """

    def between(later: Tensor) -> Tensor:
        lag = later.unsqueeze(-1) - times
        return torch.where(lag < 0, correlation[:, lag.abs()].conj(), correlation[:, lag.abs()])

    rows, now = y.shape[1], torch.arange(epochs)
    covariance = torch.einsum("smp,psr,rnp->smrn", steering, between(times), steering.conj()).reshape(y.numel(), -1)
    factor = torch.linalg.cholesky(covariance + torch.eye(y.numel()))
    # The factor of the earlier soundings' covariance is this one's corner, so one factor serves every epoch.
    white = torch.linalg.solve_triangular(factor, y.reshape(-1, 1), upper=False)
    known = (times.unsqueeze(-1) <= now).repeat_interleave(rows, 0)
    dual = torch.linalg.solve_triangular(factor.mH, white * known, upper=True).unflatten(0, y.shape)
    score = torch.einsum("smp,smt->pts", steering.conj(), dual)
    return torch.stack([(between(now + lead) * score).sum(-1).T for lead in (0, ahead)])


def oracle(
    paths: list[Paths],
    frequency: Tensor,
    sent: Trajectories,
    received: Trajectories,
    pilots: Observation,
    thermal: Tensor,
    ahead: int,
) -> Tensor:
    """Estimates and predictions [2,B,T,N] of the `received` channel, under `thermal` noise [B] and any interference."""
    assert pilots.pilot_index is not None
    (antennas, tones), epochs, results = sent.grid, sent.x.shape[1], []
    for b, link in enumerate(paths):
        before, after = (to_channel(each.x[b], sent.grid).to(torch.cdouble) for each in (sent, received))
        radio = torch.linalg.vecdot(before, after, dim=1) / power(before).sum(1)  # [T,K]
        response = phasor(-2 * math.pi * frequency.double().unsqueeze(-1) * link.delays[0].double())  # [K,P]
        first, gains = (link.gains.shape[-1] - epochs) // 2, link.gains[0].to(torch.cdouble)
        gains = gains * before.norm() / (response @ gains[..., first : first + epochs]).norm()

        noise = thermal[b] * torch.eye(antennas, dtype=torch.cdouble)
        if received.interference is not None:
            noise = noise + _covariance(
                to_channel(received.interference[b], sent.grid).to(torch.cdouble).transpose(0, 1)
            )
        y = (
            pilots.y[b]
            .to(torch.cdouble)
            .unflatten(-1, (antennas if pilots.beams is None else pilots.beams.shape[-2], -1))
        )
        # The modes are rows on the antennas, scaled to unit noise.
        if pilots.beams is None:
            whitening = torch.linalg.cholesky(noise).inverse()
            modes = torch.linalg.eigh(whitening @ _covariance(gains) @ whitening.mH)[1].mH @ whitening
            y, heard = modes @ y, torch.ones(epochs, antennas, dtype=torch.bool)
        else:
            codebook = dft_codebook(sent.array or (antennas,), y)
            scale = (codebook @ noise @ codebook.mH).diagonal().real.rsqrt().unsqueeze(-1)
            choice = (codebook @ pilots.beams[b].to(torch.cdouble).mH).abs() > 0.5
            modes, y, heard = scale * codebook, scale * (choice.to(y) @ y), choice.any(-1)

        sounded = pilots.pilot_index[b, :, : y.shape[-1]] % tones
        # What is orthogonal to all paths is noise.
        basis, steering = torch.linalg.qr(radio.gather(-1, sounded).unsqueeze(-1) * response[sounded])
        y, spectra = y @ basis.conj(), autocorrelation(torch.einsum("ma,aps->mps", modes, gains), epochs + ahead)
        found = [
            filtered(y[when, mode], steering[when], when.nonzero()[:, 0], spectra[mode], epochs, ahead)
            for mode, when in enumerate(heard.T)
        ]
        factors = torch.stack([radio, radio.roll(-ahead, 0)])
        if received.steps is not None:  # a prediction goes on from the last packet's own random steps
            factors[1] *= received.steps.common[b] / received.steps.common[b].roll(-ahead, 0)
        results.append(modes.inverse() @ torch.stack(found, 2) @ response.T * factors.unsqueeze(2))
    return to_bins(torch.stack(results, 1)).to(sent.x)


def _covariance(values: Tensor) -> Tensor:
    """[A,A] of values [A, ...]."""
    samples = values.flatten(1)
    return samples @ samples.mH / samples.shape[1]
