"""Training the spectral prior, and what it learns of a site."""

import numpy as np
import pytest
import torch
from recorded import GRID, paths, sounded

import unfolded_et as et
from unfolded_et.cli import main
from unfolded_et.engines.spectral.site import Site
from unfolded_et.sensing.grid import to_channel


def unitary(size):
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)))[0]


def site_links(modes, links, epochs, seed):
    """[B,T,A,16]: three paths a link, each in one of the `modes`."""
    draws = torch.Generator().manual_seed(seed)
    delay, shift, phase = torch.rand(3, links, 3, 1, 1, 1, generator=draws)
    direction = modes.T[torch.randint(len(modes), (links, 3), generator=draws)][:, :, None, :, None]
    turns = phase - 0.4 * delay * torch.arange(16) + 0.2 * (shift - 0.5) * torch.arange(epochs)[:, None, None]
    return (direction * torch.exp(2j * torch.pi * turns)).sum(1)


def fitted(config, channels, run, *options):
    np.save(run / "site.npy", channels.numpy())
    options += (f"--data.files+={run / 'site.npy'}", f"--trainer.default_root_dir={run}", "--trainer.logger=false")
    assert main(["train", "fit", f"--config={config}", "--trainer.max_epochs=1", *options]) == 0
    return et.load(run / "model.pt")


def errors(channels, **models):
    return [row["nmse_db"] for row in et.compare(channels, models, pilot_kind="srs", comb=2).summary.values()]


@pytest.mark.parametrize("kind", ["srs", "beams"])
def test_an_untrained_site_changes_nothing(kind):
    pilots = sounded(paths(1, 3), kind, **{"beams": 2} if kind == "beams" else {})._asdict()
    plain, with_site = (et.load("learned", changes={"spectral.site_antennas": size}) for size in (0, GRID[0]))
    assert torch.equal(plain(**pilots).H_hat, with_site(**pilots).H_hat)


def test_the_fit_finds_the_modes_that_the_paths_came_in():
    site, modes = Site(6), unitary(6)
    site.fit_modes(site_links(modes, 24, 8, seed=0), None)
    assert (site.modes(modes).mH @ modes).abs().amax(0).min() > 0.97
    assert torch.equal(site.modes(other := unitary(4)), other)


def test_fine_tuning_helps_new_links_of_the_site_and_resumes(tmp_path, capsys):
    site, unseen = site_links(unitary(8), 20, 3, seed=0), site_links(unitary(8), 6, 3, seed=1)
    twin = fitted("finetune-site", site, tmp_path, "--data.batches=2")
    before, after = errors(unseen, before="learned", after=twin)
    assert after < before - 1 and "vs before" in capsys.readouterr().out
    more = "--data.batches=2", "--trainer.max_epochs=2", f"--ckpt_path={tmp_path / 'last.ckpt'}"
    fitted("finetune-site", site, tmp_path, *more)
    resumed = et.load(tmp_path / "last.ckpt").spectral.inference.site
    assert (
        torch.equal(resumed.basis, twin.spectral.inference.site.basis) and resumed.delay.any() and resumed.doppler.any()
    )


def test_training_improves_the_spectral_prior(tmp_path):
    channels = to_channel(paths(24, 4, doppler=0.05), GRID)
    options = "--model.twin=learned-untrained", "--model.changes={spectral: {width: 8}}", "--model.site=false"
    options += "--model.learning_rate=0.03", "--data.batches=14", "--data.batch_size=4"
    twin = fitted("finetune-site", channels[:16], tmp_path, *options)
    before, after = errors(
        channels[16:], before=et.load("learned-untrained", changes={"spectral.width": 8}), after=twin
    )
    assert after < before - 0.5, (before, after)
