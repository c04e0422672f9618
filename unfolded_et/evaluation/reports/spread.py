"""What a mean of errors [B,T] hides. NaN marks an epoch that is not scored."""

import math

import numpy as np
from torch import Tensor

from unfolded_et.analysis.metrics import interval_db

LEAST_EPOCHS = 5  # of fewer, one may well make most of the mean


def median_and_worst_link(errors: Tensor) -> tuple[float, float]:
    """The median over all links and epochs, and the largest of the links' own means."""
    if errors.isnan().all():
        return math.nan, math.nan
    return float(np.nanmedian(errors.numpy())), float(np.nanmax(errors.double().nanmean(1).numpy()))


def ruling_epoch(name: str, errors: Tensor, first: int = 0) -> list[str]:
    """A line if one epoch makes most of the mean. The errors begin at the 0-based epoch `first`."""
    scored = ~errors.isnan()
    parts = errors.double().where(scored, 0) / scored.sum(1, keepdim=True).clamp_min(1)
    shares, t = parts / parts.sum(), int(parts.sum(0).argmax())
    if scored.any(0).sum() < LEAST_EPOCHS or not shares[:, t].sum() > 0.5:
        return []
    link = int(shares[:, t].argmax())
    is_one_link = len(errors) > 1 and shares[link, t] > 0.5
    links, rest = slice(link, link + 1) if is_one_link else slice(None), errors.clone()
    rest[links, t] = math.nan
    place = f"epoch {first + t}{f' of trajectory {link}' * bool(is_one_link)} (0-based)"
    share, without = float(shares[links, t].sum()), interval_db(rest).mean
    return [f"{name}: {place} makes {share:.0%} of the mean error, which without it is {without:.2f} dB."]
