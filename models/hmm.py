"""The Bayesian hidden Markov model. Equations are numbered as in Gohil et al. (2024), eLife."""

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import changed
from pyrodyn.core import Batch, Discrete, Model
from pyrodyn.distributions import (
    Chain,
    DurationChain,
    Emission,
    HiddenChain,
    PrecisionNormal,
    Wishart,
    expect_log,
)
from pyrodyn.distributions.enumerated import StateAt
from pyrodyn.distributions.expected import inverse
from pyrodyn.dynamics import Dynamics, Markov
from pyrodyn.guides.hmm import HMMGuide
from pyrodyn.observations import Observation
from pyrodyn.observations.gaussian import is_plain_gaussian
from pyrodyn.tracing.dry_run import check_prior_names


class HMM(Model):
    """One state at a time, following a Markov chain.

        p(x, s) = p(s_1) p(x_1 | s_1) prod_t p(s_t | s_t-1) p(x_t | s_t)        (1)
        p(x_t | s_t = k) = Normal(mean[k], inverse(precision[k]))               (2)
        p(s_t = j | s_t-1 = i) = transition[i, j], and p(s_1 = k) = initial[k]  (3)

    Every segment starts afresh from `initial`. The states are summed out exactly.

    Parameters
    ----------
    n_states : int
        The number of states.
    observation : observations.Observation, optional
        ``observations.Gaussian()`` by default.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    dynamics : dynamics.Dynamics, optional
        A first-order chain by default.

    Examples
    --------
    >>> print(pyrodyn.HMM(3, priors={"transition": pyrodyn.priors.Sticky(50)}))
    HMM(...transition ~ Sticky(stickiness=50.0, concentration=1.0)...
    """

    guide = HMMGuide
    citation = "Vidaurre et al. (2018), Nature Communications 9:2987"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        dynamics: Dynamics | None = None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        self.dynamics = Markov() if dynamics is None else dynamics
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(
                f"dynamics must be an instance of dynamics.Dynamics; got {dynamics!r}."
            )
        check_prior_names(self)

    def model(self, batch: Batch) -> None:
        n_states, data = self.n_states, batch.data

        # (3) The chain, under flat priors. expect_log is a logarithm that keeps a site conjugate.
        if type(self.dynamics) is Markov and self.dynamics.by is None:
            initial = pyro.sample("initial", dist.Dirichlet(torch.ones(n_states)))
            transition = pyro.sample("transition", dist.Dirichlet(torch.ones(n_states, n_states)))
            chain: Chain | DurationChain = Chain(expect_log(initial), expect_log(transition))
        else:
            chain = self.dynamics(n_states, batch)

        # (2) The states, under weak priors that take their scale from the data.
        if is_plain_gaussian(self.observation):
            pooled = data.second_moment(centred=self.observation.learn_mean)
            precision_prior = Wishart(df=data.n_channels + 2, rate=pooled / 10)
            precision = pyro.sample("precision", precision_prior.expand([n_states]))
            mean = data.mean.new_zeros(n_states, data.n_channels)
            if self.observation.learn_mean:
                mean_prior = PrecisionNormal(data.mean, inverse(4 * data.covariance))
                mean = pyro.sample("mean", mean_prior.expand([n_states]))
            emission = Emission.gaussian(mean, precision, batch)
        else:
            emission = self.observation(n_states, batch)

        # (1) The samples, summed over every path of states.
        pyro.sample("x", HiddenChain(chain, emission), obs=batch.x)


class _AsHMM(Discrete):
    """Until its program is edited, a `TextbookHMM` gets its results from the faster form."""

    def equivalent(self, model: Model) -> Model:
        if not isinstance(model, TextbookHMM) or type(model).model is not TextbookHMM.model:
            return model
        summed_out = HMM(model.n_states, model.observation, dynamics=model.dynamics)
        return changed(summed_out, priors=model.priors, site_roles=model.site_roles)


def _matrix_into(chain: Chain | DurationChain, t: int) -> torch.Tensor:
    """The log transition matrix that leads into sample t."""
    if chain.log_transition.dim() == 2:
        return chain.log_transition
    return chain.log_transition[t if chain.conditions is None else chain.conditions[t]]


class TextbookHMM(HMM):
    """The same HMM, with any parts, and a sample site per time point that Pyro enumerates.

    It takes about a millisecond per sample, so give `fit` a few hundred. For the model in stock
    Pyro alone, see `pyrodyn.textbook.hmm`.
    """

    latents = _AsHMM()

    def model(self, batch: Batch) -> None:
        chain = self.dynamics(self.n_states, batch)
        emission = self.observation(self.n_states, batch)
        shows = torch.arange(len(chain.log_initial)) if chain.states is None else chain.states
        log_density = emission.log_prob(batch.observed)[:, shows]  # (time, hidden state)
        for start, stop in zip(batch.bounds[:-1], batch.bounds[1:]):
            logits, state = chain.log_initial, None
            for t in pyro.markov(range(start, stop)):
                if t > start:
                    logits = _matrix_into(chain, t)[state]
                state = pyro.sample(
                    f"states_{t}", dist.Categorical(logits=logits), infer={"enumerate": "parallel"}
                )
                sample = StateAt(emission, log_density[t], state)
                pyro.sample(f"x_{t}", sample, obs=batch.observed[t])
