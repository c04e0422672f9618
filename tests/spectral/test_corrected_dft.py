"""The basis for wide bands, against all eigenvectors and a dense Wiener filter."""

import numpy as np
import pytest
import torch
from helpers import assert_close, normal

import unfolded_et as et
from unfolded_et.engines.spectral import corrected_dft
from unfolded_et.engines.spectral.basis import Eigenbasis
from unfolded_et.sensing.band import band_of

TONES, NOISE = 200, 1e-3
BAND = band_of(TONES, None, torch.device("cpu"))


def profiles():
    """Clusters over a weak floor that outlasts a comb's range, and a diffuse decay that needs more eigenvectors."""
    delay = torch.arange(BAND.delays, dtype=torch.float64)
    clusters = sum((-((delay - at) ** 2)).exp() * 0.5**n for n, at in enumerate((10.3, 17.5, 31, 52.6, 80))) + 1e-5
    both = torch.stack([clusters * (delay < 260), (-delay / 50).exp()])
    return both / both.sum(-1, keepdim=True)


def basis_of(profile, stride):
    return corrected_dft.basis_of(
        profile, torch.full((len(profile), 1), 1 / NOISE), tuple(range(0, TONES, stride)), BAND
    )


@pytest.mark.parametrize("stride", [1, 2, 3])
def test_it_is_orthonormal_and_knows_what_its_components_hold(stride):
    basis, rng = basis_of(profiles(), stride), np.random.default_rng(0)
    identity = torch.eye(len(basis.template), dtype=torch.cdouble).expand(2, -1, -1)
    analysis = basis.analysed(identity)
    assert_close(analysis @ analysis.mH, identity, 1e-10)
    assert_close(basis.synthesised(identity), analysis.mH.resolve_conj(), 1e-10)

    paths = BAND.to_tones(torch.eye(BAND.delays, dtype=torch.cdouble))[:, :TONES:stride]
    held = (profiles().unsqueeze(1) @ (paths @ analysis).abs().square()).squeeze(1)
    assert ((basis.strength + 5 * NOISE) / (held + 5 * NOISE)).log().abs().mean() < 0.1
    assert_close(basis.taken(profiles().unsqueeze(1), torch.ones(1, BAND.delays))[:, 0, 0], basis.strength, 1e-9)

    power, weights, values = (
        torch.tensor(rng.random(shape)) for shape in ((2, 3, 90), (5, 90), (2, 3, 5, len(paths.T)))
    )
    assert_close((basis.taken(power, weights) * values).sum(), (power * basis.given(values, weights)).sum(), 1e-10)


@pytest.mark.parametrize("stride", [1, 2])
def test_its_filter_is_nearly_the_wiener_filter_and_knows_its_error(stride):
    basis, rng = basis_of(profiles(), stride), np.random.default_rng(0)
    channels = BAND.to_tones(profiles().sqrt().unsqueeze(1) * torch.tensor(normal(rng, 2, 200, BAND.delays)))[
        ..., :TONES
    ]
    y = channels[..., ::stride] + NOISE**0.5 * torch.tensor(normal(rng, 2, 200, TONES // stride))
    covariance = BAND.to_tones(profiles())[:, torch.arange(TONES).unsqueeze(-1) - torch.arange(0, TONES, stride)]
    best = (covariance @ torch.linalg.solve(covariance[:, ::stride] + NOISE * torch.eye(y.shape[-1]), y.mT)).mT

    gain = (basis.strength / (basis.strength + NOISE)).unsqueeze(1)
    found = basis.interpolated(gain * basis.analysed(y), torch.full((2, 1), 1e-3 * NOISE))[..., :TONES]
    error, least = ((each - channels).abs().square().mean((1, 2)) for each in (found, best))
    claimed = (basis.spread(NOISE * gain)[:, 0] + basis.unresolved)[:, :TONES].mean(-1)
    assert (error < 1.05 * least).all() and ((claimed / error).log().abs() < 0.2).all()


def test_a_links_basis_does_not_depend_on_its_batch():
    rows = torch.tensor(normal(np.random.default_rng(0), 2, 3, TONES // 2))
    together, alone = basis_of(profiles(), 2), basis_of(profiles()[1:], 2)
    assert [basis.vectors.shape[-1] for _, basis in together.groups] == [64, 100]
    assert_close(together.analysed(rows)[1:].abs(), alone.analysed(rows[1:]).abs(), 1e-8)


def test_tables_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("unfolded_et.memory.available_bytes", lambda: 2e8)
    band = band_of(3000, None, torch.device("cpu"))
    with pytest.raises(et.InputError, match=r"2,999 eigenvectors .* needs 0\.9 GB"):
        Eigenbasis.of(torch.ones(1, band.delays), (0, *range(2, 3000)), (), band)
