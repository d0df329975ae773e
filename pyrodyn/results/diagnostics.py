"""Advice on a fit, before and after training."""

from typing import Any

import numpy as np

from pyrodyn._utils.errors import listing
from pyrodyn.core import Model
from pyrodyn.core.tracing import Site
from pyrodyn.results.decoded import Decoded


def size_advice(sites: dict[str, Site], model: Model, n_samples: int) -> list[str]:
    """A warning if a state has more parameters than it can expect samples."""
    count, n_states = 0, model.n_states
    for name, site in sites.items():
        shape, axes = site.value.shape, model.anatomy.axes[name]
        if axes[:1] == ("state",) and "state_2" not in axes:
            symmetric = axes[1:] == ("channel", "channel_2")
            count += shape[1] * (shape[1] + 1) // 2 if symmetric else shape[1:].numel()
    if count <= n_samples / n_states:
        return []
    return [
        f"Each state has {count} parameters against about {n_samples // n_states} samples, so the "
        "states may differ from run to run. Use fewer states, or fewer channels (prepare.PCA)."
    ]


def usage(decoded: Decoded, n_states: int, mixes: bool) -> tuple[dict[str, Any], list[str]]:
    """How much each state is used, and warnings about unused states and recordings that never move."""
    recordings = [i for i in range(len(decoded.timelines)) if decoded.rows[i + 1] > decoded.rows[i]]
    visits = np.array([np.bincount(decoded.array(i, 1), minlength=n_states) for i in recordings])
    occupancy = sum(decoded.array(i, 0).sum(axis=0, dtype=float) for i in recordings) / visits.sum()
    slight = occupancy < (0.02 if mixes else 0.5) / n_states  # a real mode may never be the largest
    dead = np.flatnonzero((visits.sum(axis=0) == 0) & slight).tolist()
    notes = []
    if dead:
        notes.append(
            f"No sample is in state {listing(dead, 20)}. Parameters there reflect the "
            "prior, not the "
            "data, and statistics are NaN. Consider fewer states."
        )
    stay = visits.max(axis=1) / visits.sum(axis=1)
    if len(set(visits.argmax(axis=1))) > 1 and np.median(stay) > 0.95:
        notes.append(
            "Most recordings stay in one state, so the states tell recordings apart rather than "
            "moments in time. Try fewer dimensions (prepare.PCA), prepare.Standardize() or "
            "prepare.AlignSigns()."
        )
    return {"occupancy": occupancy.tolist(), "dead_states": dead}, notes
