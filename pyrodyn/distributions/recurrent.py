"""Latent sequences as single sites: recurrent priors, and the guides' per-sample marginals."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, OneHotCategorical, kl_divergence
from torch.nn.functional import one_hot, softplus

from pyrodyn.data.batch import Batch
from pyrodyn.distributions.augmentation import with_gradient_of
from pyrodyn.distributions.base import SequenceDistribution, Shape
from pyrodyn.distributions.stock import unwrap

NetworkState = Tensor | tuple[Tensor, ...] | None
Network = Callable[[Tensor, NetworkState], tuple[Tensor, NetworkState]]
_LEAST_SCALE = 1e-4  # of a Gaussian that a network predicts
_BLOCK = 50_000  # time points through the network at once


def normal_from(outputs: Tensor) -> Normal:
    """Read a network's outputs as means and, through a softplus, standard deviations."""
    loc, raw = outputs.chunk(2, -1)
    return Normal(loc, softplus(raw) + _LEAST_SCALE, validate_args=False)


def _gumbel(uniform: Tensor) -> Tensor:
    return -(-uniform.clamp(min=1e-20).log()).log()


def _hard(logits: Tensor) -> Tensor:
    return one_hot(logits.argmax(-1), logits.shape[-1]).to(logits)


class Recurrent(SequenceDistribution):
    """prod_t p(z_t | z_1, ..., z_t-1). Each sequence starts the network afresh on a zero input."""

    def __init__(self, network: Network, n_states: int, batch: Batch) -> None:
        self.network = network
        super().__init__(batch, n_states)

    def predictions(self, value: Tensor) -> Tensor:
        """The network's output at each time, given the values before it.

        Parameters
        ----------
        value : (time, state) tensor
            The latent sequence.

        Returns
        -------
        (time, output) tensor
            The parameters of each time's distribution.
        """

        def run(sequences: Tensor) -> Tensor:
            inputs = torch.nn.functional.pad(sequences, (0, 0, 1, -1))  # one step later
            state, outputs = None, []
            length = inputs.shape[1] if torch.is_grad_enabled() else max(1, _BLOCK // len(inputs))
            for block in inputs.split(length, 1):
                output, state = self.network(block, state)
                outputs.append(output)
            return torch.cat(outputs, 1)

        return self.batch.map_sequences(run, value.float())

    def _next(self, outputs: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self) -> Tensor:
        def run(sequences: Tensor) -> Tensor:
            value, state = sequences[:, :1].clone(), None
            for t in range(sequences.shape[1]):
                output, state = self.network(value, state)
                sequences[:, t : t + 1] = value = self._next(output)
            return sequences

        device = self.batch.data.mean.device
        blank = torch.zeros(self.event_shape, dtype=torch.float32, device=device)
        return self.batch.map_sequences(run, blank)


class RecurrentNormal(Recurrent):
    """A prior over (time, state) logits: Gaussian, with mean and spread predicted from the past.

    Parameters
    ----------
    network : nn.PriorNetwork
        With 2 * `n_states` outputs: the means, and the standard deviations before a softplus.
    n_states : int
        The number of states.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def _next(self, outputs: Tensor) -> Tensor:
        return normal_from(outputs).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        return normal_from(self.predictions(value)).log_prob(value).sum(dtype=torch.float64)


class RecurrentCategorical(Recurrent):
    """A prior over (time, state) one-hot states. A relaxed draw y scores the sum of y log p.

    Parameters
    ----------
    network : nn.PriorNetwork
        With `n_states` outputs: the next state's logits.
    n_states : int
        The number of states.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def _next(self, outputs: Tensor) -> Tensor:
        return _hard(outputs + _gumbel(torch.rand_like(outputs)))

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.predictions(value).log_softmax(-1)).sum(dtype=torch.float64)


class Marginals(SequenceDistribution):
    """A guide's distribution over a latent sequence that is independent across time."""

    has_rsample = True

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        return self.sample(sample_shape) if len(sample_shape) else self.draw()

    def divergence(self, prior: Distribution, value: Tensor) -> Tensor | None:
        """The KL divergence from the prior, exact at each step given the drawn past.

        Parameters
        ----------
        prior : Distribution
            The model's, at the same site.
        value : (time, state) tensor
            The draw.

        Returns
        -------
        () tensor or None
            In nats; None for a prior with which it has no closed form.
        """
        return None


class NormalMarginals(Marginals):
    """q(logits): independent Gaussians.

    Parameters
    ----------
    loc, raw_scale : (time, state) tensors
        The means, and the standard deviations before a softplus.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def __init__(self, loc: Tensor, raw_scale: Tensor, batch: Batch) -> None:
        self.normal = normal_from(torch.cat([loc, raw_scale], 1))
        super().__init__(batch, loc.shape[1])

    @property
    def mean(self) -> Tensor:
        return self.normal.loc

    @property
    def variance(self) -> Tensor:
        return self.normal.variance

    def draw(self) -> Tensor:
        noise = self.batch.noise(torch.randn, self.event_shape[1])
        return self.normal.loc + self.normal.scale * noise

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(value).sum(dtype=torch.float64)

    def divergence(self, prior: Distribution, value: Tensor) -> Tensor | None:
        if type(prior) is not RecurrentNormal:
            return None
        predicted = normal_from(prior.predictions(value))
        return kl_divergence(self.normal, predicted).sum(dtype=torch.float64)


class RelaxedMarginals(Marginals):
    """q(states): independent categoricals, drawn by Gumbel-Softmax.

    Parameters
    ----------
    logits : (time, state) tensor
        Log probabilities, up to a constant in each row.
    temperature : float
        At zero, draws are one-hot.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def __init__(self, logits: Tensor, temperature: float, batch: Batch) -> None:
        self.log_q = logits.log_softmax(-1)
        self.temperature = temperature
        super().__init__(batch, logits.shape[1])

    @property
    def mean(self) -> Tensor:
        return self.log_q.double().softmax(1)

    def draw(self) -> Tensor:
        noisy = self.log_q + _gumbel(self.batch.noise(torch.rand, self.event_shape[1]))
        if not self.temperature:
            return _hard(noisy)
        scaled = (noisy - noisy.detach().amax(-1, keepdim=True)) / self.temperature
        return scaled.clamp(min=math.log(1e-12)).softmax(-1)  # no denormals, which are slow

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.log_q).sum(dtype=torch.float64)

    def divergence(self, prior: Distribution, value: Tensor) -> Tensor | None:
        if type(prior) is RecurrentCategorical:
            log_p = prior.predictions(value).log_softmax(-1)
        elif isinstance(unwrap(prior), OneHotCategorical):
            log_p = unwrap(prior).logits
        else:
            return None
        return (self.log_q.exp() * (self.log_q - log_p)).sum(dtype=torch.float64)


class DrawnPaths(Marginals):
    """q(states) as one draw from a sampler, such as a particle smoother, which has no gradient.

    Its part in training is that of stochastic EM: the prior learns from the drawn path. So do the
    encoder's `marginals`, which thereby tend to the posterior's.

    Parameters
    ----------
    path : (time, state) tensor
        One-hot.
    log_q : callable
        The path's log probability under q, or an estimate of it, as a function of its log
        probability under the prior.
    marginals : RelaxedMarginals
    """

    def __init__(
        self, path: Tensor, log_q: Callable[[float], float], marginals: RelaxedMarginals
    ) -> None:
        self.path = path
        self.log_q = log_q
        self.marginals = marginals
        super().__init__(marginals.batch, path.shape[1])

    def draw(self) -> Tensor:
        return self.path

    def divergence(self, prior: Distribution, value: Tensor) -> Tensor:
        log_p = prior.log_prob(value)
        ratio = self.log_q(float(log_p.detach())) - log_p
        return with_gradient_of(ratio, -log_p - self.marginals.log_prob(value))
