"""M-DyNeMo, in stock Pyro. Equations are numbered as in `pyrodyn.MDyNeMo`.

    pyro.clear_param_store()
    pair = MDyNeMoPair(n_modes=2, n_channels=x.shape[1])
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


class MDyNeMoPair(nn.Module):
    """The networks, with the model and the guide that use them. The means are zero.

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
        width = 2 * n_modes  # logits for the power, and then for the correlations
        self.model_rnn = nn.LSTM(width, hidden_size)
        self.model_head = nn.Sequential(
            nn.LayerNorm(hidden_size), nn.Linear(hidden_size, 2 * width)
        )
        self.guide_rnn = nn.LSTM(n_channels, hidden_size, bidirectional=True)
        self.guide_head = nn.Linear(2 * hidden_size, 2 * width)

    def model(self, x: Tensor) -> None:
        """p(x, logits, modes)."""
        pyro.module("mdynemo", self)
        n_samples, n_channels = x.shape
        pooled = x.T @ x / n_samples
        spread, df = pooled.diagonal().sqrt(), x.new_tensor(n_channels + 2)

        with pyro.plate("mode", self.n_modes):
            scale = pyro.sample("scale", dist.LogNormal(spread.log(), 1.0).to_event(1))
            shape = pyro.sample("shape", dist.Wishart(df, pooled / spread / spread[:, None] / df))
        root = shape.diagonal(dim1=1, dim2=2).sqrt()
        correlation = shape / root[:, None] / root[..., None]

        logits, memory = x.new_zeros(2 * self.n_modes), None
        for t in range(n_samples):
            # (1) One network has seen the past of both sets of logits.
            hidden, memory = self.model_rnn(logits[None], memory)
            loc, raw_scale = self.model_head(hidden[0]).chunk(2)
            logits = pyro.sample(
                f"logits_{t}", dist.Normal(loc, softplus(raw_scale) + 1e-4).to_event(1)
            )
            # (2)
            alpha, beta = (part.softmax(0) for part in logits.chunk(2))
            # (3) Standard deviations and correlations mix separately.
            deviation, mixed = alpha @ scale, torch.tensordot(beta, correlation, 1)
            # (4)
            covariance = deviation[:, None] * mixed * deviation
            pyro.sample(
                f"x_{t}", dist.MultivariateNormal(torch.zeros_like(x[t]), covariance), obs=x[t]
            )

    def guide(self, x: Tensor) -> None:
        """q(logits | x), and point estimates of the modes."""
        pyro.module("mdynemo", self)
        size = (self.n_modes, x.shape[1])
        # The scales start at random: modes that start alike would stay alike.
        scale = pyro.param(
            "scale_point", lambda: 0.5 + torch.rand(size), constraint=constraints.positive
        )
        eye = torch.eye(x.shape[1]).repeat(self.n_modes, 1, 1)
        root = pyro.param("shape_root", eye, constraint=constraints.lower_cholesky)
        with pyro.plate("mode", self.n_modes):
            pyro.sample("scale", dist.Delta(scale, event_dim=1))
            pyro.sample("shape", dist.Delta(root @ root.mT, event_dim=2))

        loc, raw_scale = self.guide_head(self.guide_rnn(x)[0]).chunk(2, dim=1)
        for t in range(len(x)):
            pyro.sample(f"logits_{t}", dist.Normal(loc[t], softplus(raw_scale[t])).to_event(1))


MDyNeMo = MDyNeMoPair
