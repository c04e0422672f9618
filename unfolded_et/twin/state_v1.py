"""Bring a state file of format version 1, which named classes and had one belief for all, to version 2."""

from typing import Any

import numpy as np

KINDS = {
    "Twin": "twin",
    "Static": "static",
    "Stale": "stale",
    "LeastSquares": "least-squares",
    "Kalman": "kalman",
    "KFCS": "kf-cs",
    "SBL": "sbl",
}
TAGS = {
    "TwinState": "state",
    "Alignment": "alignment",
    "EpochRecord": "epoch-record",
    "DenseOperator": "dense-pilots",
    "SubsampledDFT": "grid-pilots",
}
# Its digest covered a whole model, and a model had no other parts than these.
WEIGHTED_PARTS = ("predictor.", "prior.", "recovery.", "refresh.", "smoother.", "update.")
# Version 1 gave every state of this name to the shipped weights, whichever had written it.
SHIPPED_WEIGHTS = {"learned": "4c5b38d27aac00b2bc6594d2f99b832515adc97a910411f1e924c91e18af7a08"}


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The header in version 2. `arrays` gains what that version spells out."""
    owner = dict(header["model"])
    owner["weights"] = SHIPPED_WEIGHTS.get(owner["name"], owner["weights"])
    owner["kind"] = KINDS.get(name := owner.pop("type"), name)

    def convert(value: Any) -> Any:
        if isinstance(value, str):
            return {"array": value}
        if not isinstance(value, dict):
            return [convert(item) for item in value] if isinstance(value, list) else value
        fields = {name: item for name, item in value.items() if name != "part"}
        tag, fields = _belief(fields, owner, arrays) if value["part"] == "Belief" else (TAGS[value["part"]], fields)
        return {"part": tag, "fields": {name: convert(item) for name, item in fields.items()}}

    return {"model": owner, "state": convert(header["state"])}


def _belief(fields: dict[str, Any], owner: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[str, dict[str, Any]]:
    """The fields that were in use tell whose belief it was."""
    fields = {name: key for name, key in fields.items() if key is not None}
    correlated = "correlated-" * ("covariance" in fields)
    if "memory" in fields:
        for name, like in (("doppler", "variance"), ("drift", "mean")):
            if name not in fields:
                fields[name], arrays[name] = name, np.zeros_like(arrays[fields[like]])
        return f"{correlated}controller", fields
    if "power" in fields:
        return f"{correlated}filter", fields
    return "analytic" if owner["kind"] == "twin" and owner["settings"]["controller"] is None else "plain", fields
