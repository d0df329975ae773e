"""States of regional activity and connectivity in fMRI."""

from typing import Any

import numpy as np

from pyrodyn import prepare
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.pipelines import measures, running
from pyrodyn.pipelines.dynamic import discrete
from pyrodyn.pipelines.results import Results
from pyrodyn.prepare.signal import Step
from pyrodyn.report import findings

# With more components than this allows, each state captures one recording. If the recordings
# are aligned, the states vanish instead.
_VOLUMES_PER_COMPONENT = 12
_COMPONENTS = (5, 25)


def fmri(
    data: object,
    n_states: int | str = 6,
    *,
    model: str = "hmm",
    n_components: int | None = None,
    **options: Any,
) -> Results:
    """States that differ in their mean activity and their connectivity.

    Standardises each recording, reduces it, and fits states with means. Maps are of the part of
    each region's signal that the components keep.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_states : int or "auto"
        The number of states. "auto" takes the simplest choice of `pyrodyn.sweep`.
    model : {"hmm", "dyneste"}
        The model to fit.
    n_components : int, optional
        For PCA: by default one for every 12 volumes of a typical recording, from 5 to 25.
    **options : dict
        ``align``, ``individual``, any of the `Questions`, and the options of `pyrodyn.fit`.

    Returns
    -------
    Results
        ``summary``, ``transitions``, each state's regional ``mean`` in standard deviations, its
        ``connectivity`` as correlations, and the largest changes in that as ``connectivity_edges``.
    """
    dataset = as_dataset(data)
    steps: list[Step] = [running.scaling(options)]
    if n_components is None:
        rate = dataset.sampling_frequency
        typical = np.median(
            [r.n_samples * (rate or 1) / (r.sampling_frequency or 1) for r in dataset]
        )
        n_components = int(np.clip(typical // _VOLUMES_PER_COMPONENT, *_COMPONENTS))
    if n_components < len(dataset.channels):
        steps.append(prepare.PCA(n_components, at_most=True))
    chosen = discrete(model, running.count_of(n_states, options), learn_mean=True)
    title = f"fMRI {type(chosen).__name__}"
    return running.run(
        title, chosen, dataset, steps, findings.of_regions, {}, options, measure=measures.of_regions
    )
