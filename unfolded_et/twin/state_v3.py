"""Bring a state file of format version 3, with one flat state for all models, to version 4."""

from typing import Any

GROUPS = {
    "layout": {name: name for name in ("grid", "array", "subcarrier_index", "delay_range")},
    "clock": {"time": "time", "interval": "interval", "time_unit": "unit"},
}
OF_BINS = "phase_jitter", "coverage", "window"
RENAMED = {
    "synchroniser": {"frames": "syncs"},
    "pilot-window": {"frame": "sync"},
    "spectral": {"audit": "calibration", "slack": "phase_variance"},
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    """The header in version 4."""
    fields = _renamed(header["state"])["fields"]
    for group, names in GROUPS.items():
        fields[group] = {"part": group, "fields": {new: fields.pop(old, None) for old, new in names.items()}}
    of_bins = {name: value for name in OF_BINS if (value := fields.pop(name, None))}
    return header | {"state": {"part": "bin-state" if of_bins else "radio-state", "fields": fields | of_bins}}


def _renamed(value: Any) -> Any:
    if not isinstance(value, dict) or "part" not in value:
        return value
    names = RENAMED.get(value["part"], {})
    return value | {"fields": {names.get(name, name): _renamed(item) for name, item in value["fields"].items()}}
