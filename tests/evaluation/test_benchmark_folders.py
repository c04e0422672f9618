"""The benchmarks that read files refuse a folder without them."""

from argparse import ArgumentTypeError

import pytest

from benchmarks.wideband import holding


def test_a_folder_counts_only_once_it_has_a_file_of_the_kind(tmp_path):
    folder = holding("measured/*.npz")
    (tmp_path / "measured").mkdir()
    (tmp_path / "measured" / "README.md").touch()
    with pytest.raises(ArgumentTypeError, match=r"has no measured/\*\.npz"):
        folder(str(tmp_path))
    (tmp_path / "measured" / "any.npz").touch()
    assert folder(str(tmp_path)) == tmp_path
