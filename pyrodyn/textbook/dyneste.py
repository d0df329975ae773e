"""DyNeSte (Cho et al. 2025), in stock Pyro. Equations are numbered as in pyrodyn's own files.

    pyro.clear_param_store()
    pair = DyNeStePair(n_states=2, n_channels=x.shape[1])
    svi = pyro.infer.SVI(pair.model, pair.guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
    losses = [svi.step(x, temperature=0.99**step) for step in range(300)]

x is a (time, channel) float32 tensor of about a hundred standardised samples.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import gumbel_softmax


class OneHot(dist.OneHotCategorical):
    """A one-hot state, whose log probability has a gradient in the state too.

    Parameters
    ----------
    probs, logits : (..., state) tensor, optional
        The states' probabilities, or their logits. Give one of the two.
    validate_args : bool, optional
        As in torch.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.logits).sum(-1)


class DyNeStePair(nn.Module):
    """The networks, with the model and the guide that use them.

    Parameters
    ----------
    n_states : int
        The number of states.
    n_channels : int
        The number of channels.
    hidden_size : int
        Units in each LSTM.

    Other Parameters
    ----------------
    x : (time, channel) tensor
        Standardised samples, in float32.
    temperature : float
        The Gumbel-Softmax temperature. Near zero, the draws are one-hot.
    """

    def __init__(self, n_states: int, n_channels: int, hidden_size: int = 16) -> None:
        super().__init__()
        self.n_states = n_states
        # The model's network looks back at the states. The guide's looks both ways along the data.
        self.model_rnn = nn.LSTM(n_states, hidden_size)
        self.model_head = nn.Sequential(nn.LayerNorm(hidden_size), nn.Linear(hidden_size, n_states))
        self.guide_rnn = nn.LSTM(n_channels, hidden_size, bidirectional=True)
        self.guide_head = nn.Linear(2 * hidden_size, n_states)

    def model(self, x: Tensor, temperature: float) -> None:
        """p(x, states, parameters), equation (1). Only the guide uses the temperature."""
        pyro.module("dyneste", self)
        n_samples, n_channels = x.shape
        pooled = torch.atleast_2d(x.T.cov(correction=0))

        # Weak priors on each state's Gaussian, which take their scale from the data.
        with pyro.plate("state", self.n_states):
            df = x.new_tensor(n_channels + 2)
            precision = pyro.sample("precision", dist.Wishart(df, precision_matrix=pooled / 10))
            mean = pyro.sample("mean", dist.MultivariateNormal(x.mean(0), 4 * pooled))

        state, memory = x.new_zeros(self.n_states), None
        for t in range(n_samples):
            # (3) The network has seen the states up to t - 1.
            hidden, memory = self.model_rnn(state[None], memory)
            state = pyro.sample(f"state_{t}", OneHot(logits=self.model_head(hidden[0])))
            # (2) A one-hot row times a table picks out one state's entry.
            own = torch.tensordot(state, precision, 1)
            pyro.sample(
                f"x_{t}", dist.MultivariateNormal(state @ mean, precision_matrix=own), obs=x[t]
            )

    def guide(self, x: Tensor, temperature: float) -> None:
        """q(states | x), and point estimates of the parameters."""
        pyro.module("dyneste", self)
        eye = torch.eye(x.shape[1]).repeat(self.n_states, 1, 1)

        root = pyro.param("precision_root", eye, constraint=constraints.lower_cholesky)
        # The means start at random samples: states that start alike would stay alike.
        mean = pyro.param("mean_point", lambda: x[torch.randperm(len(x))[: self.n_states]] / 2)
        with pyro.plate("state", self.n_states):
            pyro.sample("precision", dist.Delta(root @ root.mT, event_dim=2))
            pyro.sample("mean", dist.Delta(mean, event_dim=1))

        # (4)
        logits = self.guide_head(self.guide_rnn(x)[0])
        # (5) A discrete draw has no gradient, so draw a nearly one-hot row that has one. It is
        # scored as a categorical: the relaxed density overflows at low temperatures.
        states = gumbel_softmax(logits, tau=temperature)
        log_q = OneHot(logits=logits).log_prob(states)
        for t in range(len(x)):
            pyro.sample(f"state_{t}", dist.Delta(states[t], log_q[t], event_dim=1))


DyNeSte = DyNeStePair
