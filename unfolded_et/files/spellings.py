"""Names that a user may have meant as an optional field."""

import re
from difflib import SequenceMatcher

# In lower case without punctuation. Typing errors in these are caught too.
NEAR_MISSES = {
    "noise_var": ("noisevar", "noisevariance", "noisepower", "noisestd", "nvar", "sigma2"),
    "mask": ("mask", "pilotmask"),
    "x0": ("x0",),
    "v0": ("v0",),
    "grid": ("grid", "gridsize", "gridshape"),
    "array": ("array", "arrayshape", "arraysize", "arraydims", "antennaarray", "antennashape"),
    "delay_range": ("delayrange", "delaywindow", "delaylimits"),
    "subcarrier_index": (
        *(tone + index for tone in ("subcarrier", "sc", "tone") for index in ("index", "indices", "idx")),
        "subcarriers",
        "tones",
    ),
}
NEAR_MISS_SIMILARITY = 0.8


def resembles(name: str, field: str) -> bool:
    letters = re.sub(r"[\W_]", "", name.lower())
    return any(SequenceMatcher(None, letters, known).ratio() > NEAR_MISS_SIMILARITY for known in NEAR_MISSES[field])


def misspelt(name: str, field: str) -> str:
    fix = f"rename it to {field} if it is that, or to something unlike it"
    return f"{name} looks like the field {field} but would be ignored; {fix}"
