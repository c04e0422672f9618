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


@pytest.fixture
def undrawn(monkeypatch):
    """Leave empty files in place of figures, which take longer than most runs that they show."""
    from unfolded_et.evaluation.reports import plots

    def save(figure, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()

    monkeypatch.setattr(plots, "save", save)
    monkeypatch.setattr(plots, "angle_delay_images", lambda *given: None)
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *given, **options: None)
