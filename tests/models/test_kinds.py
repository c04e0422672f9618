"""The list of the kinds of tracker."""

import pytest

import unfolded_et as et
from unfolded_et.models.kinds import KINDS, from_description


def test_a_copied_baseline_that_kept_its_kind_is_refused_before_it_is_saved_as_another(monkeypatch):
    monkeypatch.setitem(KINDS, "ridge", KINDS["least-squares"])
    with pytest.raises(et.InputError, match="set its `kind` to 'ridge'"):
        from_description({"kind": "ridge"})
