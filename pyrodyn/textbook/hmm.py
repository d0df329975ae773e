"""The Bayesian hidden Markov model, in stock Pyro. Equations are those of Gohil et al. (2024).

    pyro.clear_param_store()
    elbo = pyro.infer.TraceEnum_ELBO(max_plate_nesting=1)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    losses = [svi.step(x, n_states=2) for _ in range(200)]

x is a (time, channel) tensor of about a hundred standardised samples.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints


def model(x: Tensor, n_states: int) -> None:
    """p(x, states, parameters), equation (1).

    Parameters
    ----------
    x : (time, channel) tensor
        Standardised samples.
    n_states : int
        The number of states.
    """
    n_samples, n_channels = x.shape
    covariance = torch.atleast_2d(x.T.cov(correction=0))
    flat = x.new_ones(n_states)

    # Which state comes first.
    initial = pyro.sample("initial", dist.Dirichlet(flat))
    with pyro.plate("state", n_states):
        # (3) Row i holds the probabilities of the state after state i.
        transition = pyro.sample("transition", dist.Dirichlet(flat))
        # Weak priors on each state's Gaussian, which take their scale from the data.
        df = x.new_tensor(n_channels + 2)
        precision = pyro.sample("precision", dist.Wishart(df, precision_matrix=covariance / 10))
        mean = pyro.sample("mean", dist.MultivariateNormal(x.mean(0), 4 * covariance))

    # pyro.markov says that each step needs only the one before. Pyro can then sum over all the
    # paths of states in linear time, by the forward algorithm.
    probabilities = initial
    for t in pyro.markov(range(n_samples)):
        choice = dist.Categorical(probabilities)
        state = pyro.sample(f"state_{t}", choice, infer={"enumerate": "parallel"})
        # (2)
        sample = dist.MultivariateNormal(mean[state], precision_matrix=precision[state])
        pyro.sample(f"x_{t}", sample, obs=x[t])
        probabilities = transition[state]


def guide(x: Tensor, n_states: int) -> None:
    """q(parameters), with a factor in each prior's family. The states are summed out instead.

    Parameters
    ----------
    x : (time, channel) tensor
        Standardised samples.
    n_states : int
        The number of states.
    """
    n_channels = x.shape[1]
    positive, triangular = constraints.positive, constraints.lower_cholesky
    eye = torch.eye(n_channels, dtype=x.dtype).repeat(n_states, 1, 1)
    sticky = 1 + 10 * torch.eye(n_states, dtype=x.dtype)

    first = pyro.param("first_counts", x.new_ones(n_states), constraint=positive)
    moves = pyro.param("move_counts", sticky, constraint=positive)
    extra_df = pyro.param("extra_df", x.new_full((n_states,), 20.0), constraint=positive)
    root = pyro.param("precision_root", eye, constraint=triangular)  # E[precision] = root root'
    # The means start at random samples: states that start alike would stay alike.
    loc = pyro.param("mean_loc", lambda: x[torch.randperm(len(x))[:n_states]] / 2)
    spread = pyro.param("mean_root", 0.1 * eye, constraint=triangular)

    pyro.sample("initial", dist.Dirichlet(first))
    with pyro.plate("state", n_states):
        pyro.sample("transition", dist.Dirichlet(moves))
        pyro.sample("precision", wishart(n_channels + extra_df, root))
        pyro.sample("mean", dist.MultivariateNormal(loc, scale_tril=spread))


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
