"""Do the states come round in a cycle? TINDA (van Es et al. 2025, Nature Neuroscience 28:2118)."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.analysis import inputs
from pyrodyn.data import spans

_MOST_FOR_ALL_ORDERS = 8
_ENOUGH_UNITS = 8  # with fewer people, stretches of time are reversed instead
_MOST_STRETCHES = 20
_WAITS_PER_STRETCH = 5  # for each state

Recordings = list[tuple[np.ndarray, np.ndarray]]  # each recording's path and segments
# Returns the mean asymmetry of a new surrogate, or of the data if it is given no generator.
Surrogate = Callable[[np.random.Generator | None], np.ndarray]


def _contrasts(
    path: np.ndarray, segments: np.ndarray, n_states: int, n_stretches: int
) -> np.ndarray:
    """The asymmetry matrix, split into each stretch of time's (stretch, state, state) part."""
    so_far = np.vstack(
        [np.zeros(n_states), np.cumsum(path[:, None] == np.arange(n_states), axis=0)]
    )
    shares = np.zeros((n_stretches, n_states, n_states))
    for state in range(n_states):
        visits = spans.runs(path == state, segments[:, 0])
        segment = np.searchsorted(segments[:, 1], visits[:, 0], side="right")
        gaps = np.column_stack([visits[:-1, 1], visits[1:, 0]])[np.diff(segment) == 0]
        start, stop = gaps[spans.lengths(gaps) >= 2].T
        half = (stop - start + 1) // 2  # an odd middle sample is in both halves
        lead = so_far[start + half] - so_far[start] - (so_far[stop] - so_far[stop - half])
        stretch = (start + stop) * n_stretches // (2 * len(path))
        np.add.at(shares[:, state], stretch, lead / max(half.sum(), 1))
    return shares


def _weights(orders: np.ndarray) -> np.ndarray:
    """The (order, state, state) weights that turn an asymmetry into each order's cycle strength."""
    phases = 2 * np.pi * orders.argsort(axis=1) / orders.shape[1]
    sines = np.sin(phases[:, None] - phases[:, :, None])
    return sines / np.abs(sines).sum(axis=(1, 2), keepdims=True)


@functools.cache
def _all_orders(n_states: int) -> tuple[np.ndarray, np.ndarray]:
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, n_states))])
    return orders, _weights(orders)


def _best_order(asymmetry: np.ndarray) -> tuple[float, np.ndarray]:
    """The greatest cycle strength, and the order of the states that gives it.

    With up to eight states, every order is tried. With more, the search starts from the phases of
    the leading eigenvector and swaps pairs of states while that increases the strength.
    """
    n_states = len(asymmetry)
    if n_states <= _MOST_FOR_ALL_ORDERS:
        orders, weights = _all_orders(n_states)
        strengths = np.tensordot(weights, asymmetry, 2)
        return float(strengths.max()), orders[strengths.argmax()]
    order = np.angle(np.linalg.eigh(1j * (asymmetry - asymmetry.T))[1][:, 0]).argsort()
    swaps = np.tile(np.arange(n_states), (n_states * (n_states - 1) // 2 + 2, 1))
    for row, (a, b) in zip(swaps[2:], itertools.combinations(range(n_states), 2)):
        row[[a, b]] = b, a
    swaps[1] = swaps[1, ::-1]
    while True:
        strengths = np.tensordot(_weights(order[swaps]), asymmetry, 2)
        if strengths.max() <= strengths[0] + 1e-12:
            return float(strengths[0]), np.roll(order, -order.argmin())
        order = order[swaps[strengths.argmax()]]


def _markov_copy(
    path: np.ndarray, segments: np.ndarray, n_states: int, rng: np.random.Generator
) -> np.ndarray:
    """A path from the first-order chain that has this one's transition frequencies."""
    rows, counts = spans.indices(segments - [0, 1]), np.zeros((n_states, n_states))
    np.add.at(counts, (path[rows], path[rows + 1]), 1)
    leaves = counts * (1 - np.eye(n_states))
    leaves += (leaves.sum(axis=1, keepdims=True) == 0) * (counts.sum(axis=0) > 0) * 1e-9
    hazard = leaves.sum(axis=1) / (leaves.sum(axis=1) + counts.diagonal() + 1e-300)
    jumps = leaves.cumsum(axis=1) / (leaves.sum(axis=1, keepdims=True) + 1e-300)
    copy = path.copy()
    for start, stop in segments:
        state = path[start]
        while start < stop:
            end = min(stop, start + rng.geometric(max(hazard[state], 1e-12)))
            copy[start:end], start = state, end
            state = min(int(np.searchsorted(jumps[state], rng.random())), n_states - 1)
    return copy


def _copies(recordings: Recordings, n_states: int) -> Surrogate:
    def asymmetry(rng: np.random.Generator | None) -> np.ndarray:
        copies = ((_markov_copy(p, s, n_states, rng) if rng else p, s) for p, s in recordings)
        return np.mean([_contrasts(*copy, n_states, 1)[0] for copy in copies], axis=0)

    return asymmetry


def _reversals(recordings: Recordings, people: np.ndarray, n_states: int) -> Surrogate:
    """Surrogates that reverse time in random subjects, or in random stretches of time.

    Reversing time changes the sign of that subject's or stretch's part of the asymmetry.
    """
    n_stretches, units = 1, people[:, None]
    if people.max() + 1 < _ENOUGH_UNITS:
        n_waits = sum(np.count_nonzero(np.diff(path)) for path, _ in recordings) / n_states
        wanted = np.clip(n_waits / _WAITS_PER_STRETCH, _ENOUGH_UNITS, _MOST_STRETCHES)
        n_stretches = int(np.ceil(wanted / len(recordings)))
        units = np.arange(len(recordings) * n_stretches).reshape(len(recordings), -1)
    shares = []
    for path, segments in recordings:
        # A wait that reached into the next stretch would tie the two together.
        edges = -(-np.arange(n_stretches) * len(path) // n_stretches)
        cut = spans.runs(path >= 0, np.union1d(segments[:, 0], edges[edges < len(path)]))
        shares.append(_contrasts(path, cut, n_states, n_stretches) / len(recordings))

    def asymmetry(rng: np.random.Generator | None) -> np.ndarray:
        signs = rng.choice([-1, 1], units.max() + 1)[units] if rng else np.ones(units.shape)
        return np.tensordot(signs, shares, 2)

    return asymmetry


@known_options
def tinda(paths: Any, null: str = "reversal", n_surrogates: int = 999, seed: int = 0) -> xr.Dataset:
    """The order in which states tend to come round, the strength of that cycle, and a test of it.

    Each wait between two visits to a state is halved, and the other states' occupancies in the
    halves are compared. No wait crosses a gap. The order is chosen anew for every surrogate, so the
    test allows for that choice.

    Parameters
    ----------
    paths : list of DataArray (time,)
        From `Fit.state_paths`, with three states or more.
    null : {"reversal", "markov"}
        ``"reversal"`` asks whether there is a cycle at all: it reverses time in random subjects, or
        in random stretches of time if there are fewer than eight subjects. ``"markov"`` asks
        whether the cycle is stronger than each recording's own transition matrix implies, and is
        far slower.
    n_surrogates : int
        The smallest possible p is 1 / (n_surrogates + 1).
    seed : int
        The same seed gives the same result.

    Returns
    -------
    Dataset
        ``asymmetry`` (recording, state, state_2): the occupancy of ``state_2`` in the first halves
        of the waits for ``state``, less that in the second; zero if there is no such wait.
        ``order`` (position); each recording's ``strength`` in that order, from -1 to 1; ``p``;
        and the surrogates' mean strengths, ``null``.
    """
    one_of("null", null, ["reversal", "markov"])
    arrays, rng = inputs.per_recording(paths), np.random.default_rng(require_int("seed", seed, 0))
    labels, recordings = [inputs.labels_of(array) for array in arrays], []
    for array in arrays:
        active = inputs.weights(array)
        usable, n_states = ~np.isnan(active[:, 0]), active.shape[1]
        if n_states < 3 or np.any(active[usable] % 1) or np.any(active[usable].sum(axis=1) != 1):
            raise InputError(
                "A cycle needs paths of three states or more, as from fit.state_paths()."
            )
        path = np.where(usable, active.argmax(axis=1), -1)
        recordings.append((path, inputs.segments(array, usable)))
    subjects = [str(own.get("subject", own["recording"])) for own in labels]
    people = np.unique(subjects, return_inverse=True)[1]
    asymmetry = np.stack([_contrasts(*own, n_states, 1)[0] for own in recordings])
    order = _best_order(asymmetry.mean(axis=0))[1]
    count = require_int("n_surrogates", n_surrogates)
    reverses = null == "reversal"
    draw = _reversals(recordings, people, n_states) if reverses else _copies(recordings, n_states)
    strength = _best_order(draw(None))[0]
    strengths = [
        _best_order(draw(rng))[0] for _ in progress_bar(range(count), "Surrogates", delay=3)
    ]

    each = np.tensordot(asymmetry, _weights(order[None])[0], 2)
    results = [(own, {"strength": s, "asymmetry": a}) for own, s, a in zip(labels, each, asymmetry)]
    found = inputs.by_recording(results, {"strength": (), "asymmetry": ("state", "state_2")})
    p = (1 + np.sum(np.array(strengths) >= strength - 1e-12)) / (1 + n_surrogates)
    return found.assign(
        order=("position", found["state"].values[order]), p=p, null=("surrogate", strengths)
    )
