"""A particle filter for models whose latent sequence has a recurrent prior.

Its estimate of the likelihood is unbiased, so that of the log likelihood is biased low. Beside the
main filter run four with a quarter of the particles each. Their spread gives the Monte Carlo error,
and their gap below the main estimate shows the effect of quadrupling the particles.

One step is too little work to keep a processor busy, so sequences are filtered side by side. Given a
plausible past, a long sequence is cut into blocks for the same purpose. A block's network first reads
that past, and its particles then take some steps that are not scored, in which they forget it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from pyrodyn._utils.progress import progress_bar
from pyrodyn.data import spans
from pyrodyn.distributions.recurrent import Network, NetworkState, Recurrent, normal_from
from pyrodyn.kernels.resample import resample

# (rows, the network's (sequence, particle, any) outputs) -> the children's values, as
# (sequence, particle, child, state), and the logarithms of their incremental weights
Children = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# (rows, some latent values for each) -> log densities
Likelihood = Callable[[Tensor, Tensor], Tensor]
N_SMALL = 4  # estimates beside the main one
_ROWS = 8192  # particles in flight, over all blocks
_SHORTEST_BLOCK = 100
_WARM_UP = 16  # samples


class Past(NamedTuple):
    """A plausible (time, state) latent sequence, and how many samples the network may remember."""

    values: Tensor
    memory: int


def select(state: NetworkState, index: Tensor) -> NetworkState:
    """A network's state for some particles. As in torch's RNNs, they lie along dimension 1."""
    if isinstance(state, tuple | list):
        return tuple(select(part, index) for part in state)  # type: ignore[misc]
    return None if state is None else state.index_select(1, index)


def mixed_proposals(guide: Normal, likelihood: Likelihood, n_particles: int) -> Children:
    """Each particle has one child from the prior, and one from the (time, state) `guide`.

    The guide's children do not depend on their parents, so the small filters reuse the main one's.
    """

    def children(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        count, total, _ = outputs.shape
        predicted = normal_from(outputs.movedim(-1, 0).contiguous().movedim(0, -1))
        # States go first, because torch is slow along a short last axis.
        ahead = [part.movedim(-1, 0) for part in (predicted.loc, predicted.scale)]
        here = [part[rows].T[..., None] for part in (guide.loc, guide.scale)]
        noise = torch.randn(len(ahead[0]), count, total + n_particles, device=outputs.device)
        from_prior = ahead[0] + ahead[1] * noise[..., :total]
        from_guide = here[0] + here[1] * noise[..., total:]
        distinct = torch.cat([from_prior, from_guide], 2).movedim(0, -1)
        density = likelihood(rows, distinct.flatten(0, 1)).view(count, -1)

        places = torch.arange(total, device=outputs.device)
        pairs = torch.stack([places, total + places % n_particles], 1)
        logits = torch.stack([from_prior, from_guide[..., places % n_particles]])
        log_p, log_q = (
            Normal(loc, scale, False).log_prob(logits).sum(1) for loc, scale in (ahead, here)
        )
        log_ratio = (log_p - torch.logaddexp(log_p, log_q)).movedim(0, -1)
        return distinct[:, pairs], density[:, pairs] + log_ratio

    return children


def _joined(states: Sequence[NetworkState]) -> NetworkState:
    """Several groups of particles' states as one."""
    if isinstance(states[0], tuple | list):
        return tuple(_joined(parts) for parts in zip(*states))  # type: ignore[misc, arg-type]
    return None if states[0] is None else torch.cat(states, 1)  # type: ignore[arg-type]


def _blocks(bounds: np.ndarray, length: int) -> np.ndarray:
    """For each block, longest first: its sequence's first row, its own first row, and its stop."""
    blocks = spans.cut(spans.from_bounds(bounds), length + _WARM_UP, length)
    origins = bounds[np.searchsorted(bounds, blocks[:, 0], side="right") - 1]
    order = np.argsort(-spans.lengths(blocks), kind="stable")
    return np.column_stack([origins, blocks])[order]


def _primed(prior: Recurrent, blocks: np.ndarray, past: Past) -> tuple[Tensor, NetworkState]:
    """The network's output for each block's first row, and its state."""
    origins, starts = blocks[:, 0], blocks[:, 1]
    remembered = np.column_stack([np.maximum(origins, starts - past.memory), starts])
    outputs, states, members = [], [], []
    for which, rows in spans.by_length(remembered):
        inputs = torch.nn.functional.pad(past.values[rows], (0, 0, 1, 0))  # it starts on a zero
        output, state = prior.network(inputs, None)
        outputs.append(output[:, -1])
        states.append(state)
        members.append(which)
    order = torch.as_tensor(np.concatenate(members).argsort(), device=past.values.device)
    return torch.cat(outputs)[order], select(_joined(states), order)


class ParticleFilters:
    """Particle filters side by side: for each of some sequences, one of each of these `sizes`.

    `outputs` and `state` are the prior network's, before each sequence's first sample. At each
    step the caller proposes and weighs children from the `predictions`, and then calls `advance`.
    """

    def __init__(
        self, network: Network, outputs: Tensor, state: NetworkState, sizes: np.ndarray
    ) -> None:
        self._network, self._outputs, self._state = network, outputs, state
        self._edges = spans.bounds(sizes)
        self.log_weights = np.tile(np.repeat(-np.log(sizes), sizes), (len(outputs), 1))
        # Particles with one history share one of the network's rows.
        self._owners = np.arange(len(outputs)).repeat(sizes.sum())

    def _indices(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self._outputs.device)

    def predictions(self, count: int) -> Tensor:
        """The network's (sequence, particle, any) outputs, for the first `count` sequences."""
        total = int(self._edges[-1])
        owners = self._indices(self._owners[: count * total])
        return self._outputs.index_select(0, owners).view(count, total, -1)

    def advance(self, children: Tensor, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Choose the next particles among (sequence, particle, child, state) `children`.

        `log_weights` are the children's incremental weights. The results are each (sequence,
        filter)'s increment of the log likelihood, and the flat index of each chosen child.
        """
        uniforms = torch.rand(len(children), len(self._edges) - 1, dtype=torch.float64).numpy()
        increments, survivors = resample(log_weights, self.log_weights, self._edges, uniforms)
        is_new = np.ones(len(survivors), bool)  # copies of one child are neighbours
        is_new[1:] = survivors[1:] != survivors[:-1]
        chosen = survivors[is_new]
        state = select(self._state, self._indices(self._owners[chosen // children.shape[2]]))
        values = children.flatten(0, 2).index_select(0, self._indices(chosen))
        self._outputs, self._state = self._network(values[:, None], state)
        self._owners = is_new.cumsum() - 1
        return increments, survivors


def filter_batch(
    prior: Recurrent, children: Children, n_particles: int, past: Past | None = None
) -> np.ndarray:
    """(5, time) estimates of log p(x_t | earlier x): the main one, and the four small ones.

    Without a `past`, no sequence is cut.
    """
    batch, device = prior.batch, prior.batch.data.mean.device
    sizes = np.array([n_particles] + [n_particles // N_SMALL] * N_SMALL)
    at_once = max(1, _ROWS // int(sizes.sum()))
    length = max(_SHORTEST_BLOCK, -(-batch.n_samples // at_once)) if past else batch.n_samples
    past = past or Past(torch.zeros(0, prior.event_shape[1], dtype=torch.float32, device=device), 0)
    increments = np.empty((batch.n_samples, len(sizes)))
    blocks = _blocks(batch.bounds, length)
    with progress_bar(None, "Filtering", delay=5, total=batch.n_samples) as bar:
        for group in np.array_split(blocks, -(-len(blocks) // at_once)):
            origins, starts, stops = group.T
            first_scored = starts + _WARM_UP * (starts > origins)
            filters = ParticleFilters(prior.network, *_primed(prior, group, past), sizes)
            for step in range(stops[0] - starts[0]):
                count = int(np.sum(starts + step < stops))  # the shorter blocks have ended
                rows = starts[:count] + step
                predictions = filters.predictions(count)
                options, weights = children(torch.as_tensor(rows, device=device), predictions)
                found, _ = filters.advance(options, weights.cpu().numpy())
                is_scored = rows >= first_scored[:count]
                increments[rows[is_scored]] = found[is_scored]
                bar.update(int(is_scored.sum()))
    return increments.T
