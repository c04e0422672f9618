import pytest
import torch

from unfolded_et.sensing.beams import BeamSounding, dft_codebook
from unfolded_et.sensing.grid import delay_ramp, to_channel
from unfolded_et.sensing.operators import DenseOperator

GRID = (4, 6)


def normal(*shape):
    return torch.randn(shape, dtype=torch.cdouble)


@pytest.fixture(params=[3, 7], ids=["few beams", "more beams than antennas"])
def pair(request):
    """Beams on repeated and missing positions, and their matrix as the definition gives it."""
    torch.manual_seed(0)
    beams, index, gain = normal(2, request.param, 4), torch.randint(request.param * 6, (2, 11)), normal(2, 11)
    gain[:, 2] = 0
    heard = (beams.unsqueeze(1) @ to_channel(torch.eye(24, dtype=torch.cdouble), GRID)).flatten(-2).mT
    matrix = heard.take_along_dim(index.unsqueeze(-1), 1) * gain.unsqueeze(-1)
    return BeamSounding(index, gain, GRID, beams), DenseOperator(matrix)


def test_beams_act_as_their_matrix(pair):
    x, several, r, picked = normal(2, 24), normal(2, 3, 24), normal(2, 11), torch.randint(24, (2, 5))
    delay, order = torch.tensor([0.3, -1.2], dtype=torch.double), torch.rand(2, 11).argsort()
    for use in (
        lambda phi: phi.dense(),
        lambda phi: phi.apply(x),
        lambda phi: phi.apply_each(several),
        lambda phi: phi.adjoint(r),
        lambda phi: phi.column_energy,
        lambda phi: phi.spectral_norm_squared(),
        lambda phi: phi.columns(picked),
        lambda phi: phi.at((slice(None), slice(2, 6))).dense(),
        lambda phi: phi.at(1).dense(),
        lambda phi: phi.scaled(r).reordered(order).dense(),
        lambda phi: phi.delayed(delay, GRID).dense(),
        lambda phi: phi.match_delays(x, r, delay_ramp(delay, 6), GRID),
    ):
        torch.testing.assert_close(*map(use, pair))


def test_the_codebook_is_the_dft_of_each_axis_of_the_array():
    weights = normal(2, 3, 4)
    heard = dft_codebook((2, 3, 4), weights) @ weights.flatten()
    torch.testing.assert_close(heard, torch.fft.fftn(weights, norm="ortho").flatten())
