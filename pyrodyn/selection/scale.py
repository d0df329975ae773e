"""Choose the scale on which fits are ranked: that of the prepared samples, or of the signal."""

from collections.abc import Sequence

import numpy as np

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results.scoring.signal.model import NEEDS_SAMPLES

_AUTOCORRELATED = 0.15  # the root mean square over channels, at a lag of one
_MOST_RECORDINGS = 4  # in which that is measured


def are_alike(preparations: Sequence[Preparation]) -> bool:
    """Whether these preparations all have the same steps, and have learnt the same."""
    first, *others = preparations
    return all(repr(o.steps) == repr(first.steps) and o.learnt_alike(first) for o in others)


def _are_dependent(preparation: Preparation, data: Dataset) -> bool:
    """Whether the prepared samples overlap, as after embedding, or are autocorrelated."""
    if data[0].is_scatter:
        return False
    if preparation.n_lags != 1:
        return True
    power, products, count = np.zeros(()), np.zeros(()), 1
    for array in preparation.labelled(data[:: -(-len(data) // _MOST_RECORDINGS)]):
        present = ~np.isnan(array.values)
        mean = np.nansum(array.values, axis=0) / np.maximum(present.sum(axis=0), 1)
        rows = np.where(present, array.values - mean, 0)
        power, products = (
            power + np.sum(rows**2, axis=0),
            products + np.sum(rows[1:] * rows[:-1], 0),
        )
        count += present.any(axis=1).sum()
    correlation = np.sqrt(np.mean(np.square(products / np.maximum(power, 1e-300))))
    return bool(correlation > _AUTOCORRELATED + 2 / np.sqrt(count))


def chosen_scale(
    scale: str,
    models: Sequence[Model],
    preparations: Sequence[Preparation],
    data: Dataset,
    parameters: str,
    obstacle: str | None = None,
) -> str:
    """Resolve the user's `scale`, and warn if the result may mislead.

    `obstacle` is any further reason why some fit has no signal score.
    """
    one_of("scale", scale, ["auto", "prepared", "signal"])
    one_of("value of parameters", parameters, ["point", "posterior"])
    if not preparations[0].continuous or data[0].is_scatter:
        obstacle = NEEDS_SAMPLES
    elif not are_alike([preparation.of_signal() for preparation in preparations]):
        obstacle = "The signal score needs the same steps before any embedding or PCA."
    elif parameters == "posterior":
        obstacle = "The signal score needs parameters='point'."
    if scale == "signal" and obstacle:
        raise InputError(obstacle)

    if not are_alike(preparations):
        if scale == "prepared" or obstacle:
            raise InputError(
                "The fits were prepared differently, or their steps learnt from different data, so "
                "their prepared samples are different things. "
                + (obstacle or "Compare them with scale='signal'.")
            )
        scale = "signal"
    # Autoregressive states model the dependence themselves, and one state cannot exploit it.
    is_exposed = any(model.n_states > 1 and not model.observation.lags for model in models)
    if scale != "signal" and is_exposed and _are_dependent(preparations[0], data):
        if scale == "auto" and not obstacle:
            scale = "signal"
        else:
            warn_about_fit(
                "The prepared samples are autocorrelated or overlap. Stationary data of that kind "
                "give large Bayes factors too, so these do not show that there are states. "
                + (obstacle or "Rank by scale='signal', or test with pyrodyn.null_test.")
            )
    if scale == "signal" and len({type(model.observation) for model in models}) > 1:
        warn_about_fit(
            "On the signal scale every fit's states get the same kind of density, so the ranking "
            "judges their time courses and dynamics. To judge their observation models, give "
            "scale='prepared'."
        )
    return "signal" if scale == "signal" else "prepared"
