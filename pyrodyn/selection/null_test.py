"""Are there states at all? A test against stationary surrogates."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pyrodyn._utils.errors import DataWarning, InputError
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.progress import progress_bar, silenced
from pyrodyn._utils.validation import one_of, require, require_int
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.data.surrogates import KINDS, surrogate
from pyrodyn.prepare.signal import Step
from pyrodyn.results.fit import fitted_model_of
from pyrodyn.results.new_people import with_newcomers
from pyrodyn.results.scoring.score import score
from pyrodyn.selection.baseline import baseline
from pyrodyn.selection.trials import quiet_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HELD_OUT = 0.5
# Fits to data without states converge slowly. The data and surrogates share this tolerance.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class NullTest(ShownAsText):
    """The result of `pyrodyn.null_test`.

    Attributes
    ----------
    gain : float
        The held-out nats a sample by which the model beats one state.
    null : array
        The same for each surrogate.
    p : float
        The share of the data and the surrogates together that gain as much as the data.
    """

    gain: float
    null: np.ndarray
    p: float

    def plot(self) -> "Figure":
        """The data's gain among the surrogates'."""
        from pyrodyn import plot

        return plot.null_test(self.gain, self.null)

    def __str__(self) -> str:
        return (
            f"The states gain {self.gain:.4g} nats a sample over one state; {len(self.null)} "
            f"stationary surrogates gain {self.null.min():.4g} to {self.null.max():.4g}. "
            f"p = {self.p:.3g}"
        )


@dataclass(frozen=True)
class _Replicate:
    """One split, fit and score, made in the same way for the data and for each surrogate."""

    model: Model
    kind: str
    by: str | None
    seed: int
    options: dict[str, object]

    def gain(self, number: int, shared: Sequence[Dataset]) -> float:
        """The held-out gain over one state: of the data for `number` 0, or else of a surrogate."""
        data = surrogate(shared[0], self.kind, [self.seed, number]) if number else shared[0]
        with warnings.catch_warnings(), silenced():
            if number:  # the data have given these warnings already
                warnings.simplefilter("ignore", DataWarning)
            train, test = data.split(_HELD_OUT, self.seed, self.by)
            options = {**self.options, "seed": self.seed}
            fitted = fitted_model_of(quiet_fit(self.model, train, options))
            static = baseline(fitted)
            assert static is not None
            own, other = (
                score(
                    *with_newcomers(each, test), each.model.observation.lags, "point", 64, self.seed
                )
                for each in (fitted, static)
            )
            return own.per_sample - other.per_sample


def null_test(
    model: Model,
    data: object,
    *,
    prepare: Sequence[Step] | None = None,
    n_surrogates: int = 19,
    surrogates: str = "phase",
    by: str | None = None,
    seed: int = 0,
    progress: bool = True,
    client: object = None,
    **options: object,
) -> NullTest:
    """Do the states explain more than they would in stationary data with the same cross spectra?

    The model is fitted to half of the data, and scored against one state on the other half. The
    same is then done for surrogates of the unprepared data. A small p says that the data are not
    stationary noise. It does not say that the states are neural: artefacts come and go too.

    Parameters
    ----------
    model : Model
        Such as ``pyrodyn.HMM(n_states=8)``.
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    prepare : list, optional
        Steps from `pyrodyn.prepare`, in order.
    n_surrogates : int
        The smallest possible p is 1 / (n_surrogates + 1).
    surrogates : {"phase", "heavy_tails"}
        Random phases keep each segment's cross spectra exactly, and make the samples Gaussian, so
        heavy tails alone can give a small p. The other kind keeps those: it shuffles the residuals
        of each recording's autoregression, and so keeps the cross spectra as far as that fits.
    by : str, optional
        What the halves are made of, as in `Dataset.split`.
    seed : int
        The same seed gives the same result.
    progress : bool
        Show a progress bar.
    client : dask.distributed.Client, optional
        Spreads the fits over a cluster.
    **options : dict
        For `pyrodyn.fit`.

    Returns
    -------
    NullTest
        The data's ``gain`` over one state, in held-out nats a sample; the surrogates' gains,
        ``null`` (surrogate,); and ``p``. It has a ``plot`` method.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(600, 2, 5).data
    >>> pyrodyn.null_test(pyrodyn.HMM(2), data, n_surrogates=3).p
    0.25
    """
    require(model, Model, "the model first, such as pyrodyn.HMM(n_states=8)")
    one_of("kind of surrogates", surrogates, KINDS)
    count = require_int("n_surrogates", n_surrogates) + 1
    with silenced(not progress):
        dataset = as_dataset(data)
    if model.n_states < 2:
        raise InputError("null_test compares the model with one state. Give it two or more.")
    if dataset[0].is_scatter or not model.observation.continuous:
        raise InputError("Surrogates need continuous samples, not counts or scatter matrices.")
    if model.observation.keeps_incomplete:
        raise InputError("Surrogates need complete samples. Test with observations.Gaussian().")
    if "checkpoint" in options or not isinstance(options.get("init", ""), str):
        raise InputError("Every surrogate must be fitted afresh. Leave out checkpoint= and init=.")
    options = {"tolerance": _TOLERANCE, **options, "prepare": prepare}
    trial, executor = _Replicate(model, surrogates, by, seed, options), executor_for(client)
    shared = executor.put([dataset])
    running = executor.spread(partial(_Replicate.gain, trial), range(count), shared)
    gain, *null = progress_bar(running, "Surrogates", progress, total=count, unit="fit")
    return NullTest(gain, np.array(null), (1 + sum(other >= gain for other in null)) / count)
