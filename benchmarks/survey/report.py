"""The survey's plot, and its worst cases."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.survey.scores import TOO_HUMBLE_DB, TOO_SURE_DB, Result
from unfolded_et.evaluation.reports.plots import Figure

WORST = 5  # of each kind


def predicted_against_real(results: Sequence[Result], patterns: Sequence[str]) -> Figure:
    figure = Figure((7.5, 5.5), layout="constrained")
    axes, (real, predicted, *_) = figure.subplots(), np.array(results).T
    span = np.array([min(real.min(), predicted.min()) - 1, max(real.max(), predicted.max()) + 1])
    band = f"from {TOO_HUMBLE_DB} dB too humble\nto {TOO_SURE_DB} dB too sure"
    axes.fill_between(span, span - TOO_SURE_DB, span + TOO_HUMBLE_DB, color="0.9", label=band)
    axes.plot(span, span, color="0.6", linewidth=1)
    for name in sorted(set(patterns)):
        own = np.array(patterns) == name
        axes.scatter(real[own], predicted[own], 12, label=name)
    axes.set(xlabel="Real NMSE (dB)", ylabel="Predicted NMSE (dB)", xlim=span, ylim=span)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def worst_cases(results: Sequence[Result], descriptions: Sequence[Mapping[str, str]]) -> list[dict[str, str]]:
    faults = {
        "too sure": [each.too_sure for each in results],
        "too humble": [-each.too_sure for each in results],
        "behind a rival": [each.behind for each in results],
        "lost to the radio": [each.error - each.ideal for each in results],
    }
    return [
        {
            "fault": fault,
            "by dB": f"{sizes[number]:.1f}",
            "case": str(number),
            "NMSE": f"{results[number].error:.1f}",
            **{name: descriptions[number][name] for name in ("link", "pattern", "pilots")},
        }
        for fault, sizes in faults.items()
        for number in np.argsort(sizes)[: -WORST - 1 : -1]
        if sizes[number] > 0
    ]
