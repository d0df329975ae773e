"""DyNeMo, in stock Pyro. Equations are those of Gohil et al. (2022).

    pyro.clear_param_store()
    pair = DyNeMoPair(n_modes=2, n_channels=x.shape[1])
    svi = pyro.infer.SVI(pair.model, pair.guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
    losses = [svi.step(x) for _ in range(300)]

x is a (time, channel) float32 tensor of about a hundred standardised samples.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import softplus


class DyNeMoPair(nn.Module):
    """The networks, with the model and the guide that use them.

    Parameters
    ----------
    n_modes : int
        The number of modes.
    n_channels : int
        The number of channels.
    hidden_size : int
        Units in each LSTM.

    Other Parameters
    ----------------
    x : (time, channel) tensor
        Standardised samples, in float32.
    """

    def __init__(self, n_modes: int, n_channels: int, hidden_size: int = 16) -> None:
        super().__init__()
        self.n_modes = n_modes
        # The model's network looks back at the logits. It gives each a mean and a spread.
        self.model_rnn = nn.LSTM(n_modes, hidden_size)
        self.model_head = nn.Sequential(
            nn.LayerNorm(hidden_size), nn.Linear(hidden_size, 2 * n_modes)
        )
        self.log_temperature = nn.Parameter(torch.zeros(()))
        # The guide's network looks both ways along the data.
        self.guide_rnn = nn.LSTM(n_channels, hidden_size, bidirectional=True)
        self.guide_head = nn.Linear(2 * hidden_size, 2 * n_modes)

    def model(self, x: Tensor) -> None:
        """p(x, logits, modes)."""
        pyro.module("dynemo", self)
        n_samples, n_channels = x.shape
        pooled = torch.atleast_2d(x.T.cov(correction=0))

        # Weak priors on each mode, which take their scale from the data. The paper has none.
        with pyro.plate("mode", self.n_modes):
            df = x.new_tensor(n_channels + 2)
            precision = pyro.sample("precision", dist.Wishart(df, precision_matrix=pooled / 10))
            mean = pyro.sample("mean", dist.MultivariateNormal(x.mean(0), 4 * pooled))
        covariance = precision.inverse()

        logits, memory = x.new_zeros(self.n_modes), None
        for t in range(n_samples):
            # (2) The network has seen the logits up to t - 1.
            hidden, memory = self.model_rnn(logits[None], memory)
            loc, raw_scale = self.model_head(hidden[0]).chunk(2)
            scale = softplus(raw_scale) + 1e-4
            # (1)
            logits = pyro.sample(f"logits_{t}", dist.Normal(loc, scale).to_event(1))
            # (3) The mixing coefficients are positive and sum to one.
            alpha = (logits / self.log_temperature.exp()).softmax(0)
            # (4) The modes' means and covariances mix in those proportions.
            mixed = dist.MultivariateNormal(alpha @ mean, torch.tensordot(alpha, covariance, 1))
            pyro.sample(f"x_{t}", mixed, obs=x[t])

    def guide(self, x: Tensor) -> None:
        """q(logits | x), and point estimates of the modes."""
        pyro.module("dynemo", self)
        eye = torch.eye(x.shape[1]).repeat(self.n_modes, 1, 1)

        # (13) A triangular root keeps each matrix positive definite.
        root = pyro.param("precision_root", eye, constraint=constraints.lower_cholesky)
        # The means start at random samples: modes that start alike would stay alike.
        mean = pyro.param("mean_point", lambda: x[torch.randperm(len(x))[: self.n_modes]] / 2)
        with pyro.plate("mode", self.n_modes):
            pyro.sample("precision", dist.Delta(root @ root.mT, event_dim=2))
            pyro.sample("mean", dist.Delta(mean, event_dim=1))

        # (6)
        loc, raw_scale = self.guide_head(self.guide_rnn(x)[0]).chunk(2, dim=1)
        for t in range(len(x)):
            # (5) Pyro draws it as loc + scale * noise, (12), so that gradients pass through.
            pyro.sample(f"logits_{t}", dist.Normal(loc[t], softplus(raw_scale[t])).to_event(1))


DyNeMo = DyNeMoPair
