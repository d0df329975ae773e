"""The Bayesian Wishart mixture, in stock Pyro. Equations are those of Nielsen et al. (2017).

    pyro.clear_param_store()
    elbo = pyro.infer.TraceEnum_ELBO(max_plate_nesting=1)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    losses = [svi.step(x, n_states=2, window=10) for _ in range(300)]

x is a (time, channel) tensor of standardised samples, as long as a whole number of windows.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints


def model(x: Tensor, n_states: int, window: int) -> None:
    """p(x, states, parameters), equation (1).

    Parameters
    ----------
    x : (time, channel) tensor
        Standardised samples.
    n_states : int
        The number of states.
    window : int
        In samples.
    """
    n_channels = x.shape[1]
    windows = x.reshape(-1, window, n_channels)
    eye = torch.eye(n_channels, dtype=x.dtype)

    # How common each state is.
    weights = pyro.sample("weights", dist.Dirichlet(x.new_ones(n_states)))
    # The scale that the states' precisions share.
    total_variance = x.var(0, correction=0).sum()
    eta = pyro.sample("eta", dist.InverseGamma(x.new_ones(()), 1 / total_variance))
    with pyro.plate("state", n_states):
        df = x.new_tensor(n_channels)
        precision = pyro.sample("precision", dist.Wishart(df, covariance_matrix=eta * eye))

    with pyro.plate("window", len(windows)):
        # Each window has one state, whatever its neighbours have. Pyro sums over its values.
        state = pyro.sample("states", dist.Categorical(weights), infer={"enumerate": "parallel"})
        # The paper observes the window's scatter matrix, which is Wishart. Observing its Gaussian
        # samples gives the same posterior, and allows windows shorter than the channel count.
        own = precision[state].unsqueeze(-3)  # the same for every sample in the window
        samples = dist.MultivariateNormal(x.new_zeros(window, n_channels), precision_matrix=own)
        pyro.sample("x", samples.to_event(1), obs=windows)


def guide(x: Tensor, n_states: int, window: int) -> None:
    """q(parameters), equations (3), (4) and (6). The states are summed out, in place of (5).

    Parameters
    ----------
    x : (time, channel) tensor
        Standardised samples.
    n_states : int
        The number of states.
    window : int
        In samples.
    """
    n_channels = x.shape[1]
    positive, triangular = constraints.positive, constraints.lower_cholesky

    def random_roots() -> Tensor:  # states that start alike would stay alike
        return (0.3 * torch.randn(n_states, n_channels, dtype=x.dtype)).exp().diag_embed()

    counts = pyro.param("counts", x.new_full((n_states,), 10.0), constraint=positive)
    shape = pyro.param("eta_shape", x.new_tensor(10.0), constraint=positive)
    rate = pyro.param("eta_rate", x.new_tensor(5.0), constraint=positive)
    extra_df = pyro.param("extra_df", x.new_full((n_states,), 50.0), constraint=positive)
    root = pyro.param("precision_root", random_roots, constraint=triangular)

    pyro.sample("weights", dist.Dirichlet(counts))  # (6)
    pyro.sample("eta", dist.InverseGamma(shape, rate))  # (4)
    with pyro.plate("state", n_states):
        pyro.sample("precision", wishart(n_channels + extra_df, root))  # (3)


def wishart(df: Tensor, root: Tensor) -> dist.Delta:
    """A draw from the Wishart with mean root root', carrying its log density.

    This is Bartlett's construction. torch's own sampler warns falsely of singular draws.

    Parameters
    ----------
    df : (state,) tensor
        The degrees of freedom.
    root : (state, channel, channel) tensor
        Lower triangular.

    Returns
    -------
    Delta
        At the (state, channel, channel) draw.
    """
    scale_root = root / df[:, None, None].sqrt()
    diagonal = dist.Chi2(df[:, None] - torch.arange(root.shape[-1])).rsample().sqrt()
    factor = scale_root @ (torch.randn_like(root).tril(-1) + diagonal.diag_embed())
    value = factor @ factor.mT
    return dist.Delta(value, dist.Wishart(df, scale_tril=scale_root).log_prob(value), event_dim=2)
