from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside data that lies beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the QuaDRiGa and Wi-Fi channels in ../shared/data are absent")
    return folder


@pytest.fixture
def torch_solvers(monkeypatch):
    """Keep the solvers off their compiled kernels."""
    monkeypatch.setenv("UNFOLDED_ET_COMPILE", "0")
