"""Parts and a model written outside the package, from public names alone."""

import pyro
import pyro.distributions as dist
import torch

import pyrodyn
from pyrodyn import core, distributions, dynamics, nn, observations


class Laplace(observations.Observation):
    def parameters(self, n_states, data):
        spread = data.variance.sqrt().expand(n_states, -1)
        return {
            "loc": pyro.sample("loc", dist.Normal(data.mean, spread)),
            "scale": pyro.sample("scale", dist.LogNormal(spread.log(), 1.0)),
        }

    def distribution(self, parameters, context):
        return dist.Laplace(parameters["loc"], parameters["scale"]).to_event(1)


class Echo(observations.Observation):
    """Each sample is a state's multiple of the last, plus noise."""

    lags = 1

    def parameters(self, n_states, data):
        with pyro.plate("state", n_states):
            return {"gain": pyro.sample("gain", dist.Uniform(-1.0, 1.0))}

    def distribution(self, parameters, context):
        return dist.Normal(parameters["gain"][:, None] * context.lagged, 1.0).to_event(1)


class SecondOrder(dynamics.Dynamics):
    def chain(self, n):
        moves = pyro.sample("transition", dist.Dirichlet(torch.ones(n, n, n)))
        before, now, after = torch.cartesian_prod(*[torch.arange(n)] * 3).T
        log_transition = torch.full((n * n, n * n), -torch.inf, dtype=moves.dtype)
        log_transition[before * n + now, now * n + after] = dynamics.expect_log(moves).flatten()
        log_initial = torch.full((n * n,), 1 / n**2).log()
        return dynamics.Chain(log_initial, log_transition, states=torch.arange(n * n) % n)


class Mixture(pyrodyn.Model):
    def model(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(self.n_states)))
        emission = self.observation(self.n_states, batch)
        with pyro.plate("time", batch.n_samples):
            states = pyro.sample(
                "states", distributions.Choice(weights), infer={"enumerate": "parallel"}
            )
            pyro.sample("x", distributions.Selected(emission, states), obs=batch.x)


class PlainMixture(pyrodyn.Model):
    """Nothing but stock Pyro."""

    def model(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(self.n_states)))
        scale = pyro.sample(
            "scale", dist.LogNormal(torch.zeros(self.n_states, batch.data.n_channels), 2.0)
        )
        with pyro.plate("time", batch.n_samples):
            states = pyro.sample(
                "states", dist.Categorical(weights), infer={"enumerate": "parallel"}
            )
            pyro.sample("x", dist.Normal(0.0, scale[states]).to_event(1), obs=batch.x)


class SmoothModesGuide(core.Guide):
    def sample_latents(self, batch, values):
        encoder = pyro.module("encoder", self.model.networks["encoder"])
        evidence = self.evidence(batch, values)
        loc, raw_scale = encoder(batch, evidence).chunk(2, 1)
        loc = loc + evidence.softmax(1).float()
        pyro.sample("drive", distributions.NormalMarginals(loc, raw_scale, batch))


class SmoothModes(pyrodyn.Model):
    """An amortised model: modes that mix in proportion to a softplus, under a GRU."""

    guide = SmoothModesGuide
    latents = core.Amortised()
    training = core.AmortisedTraining(pyrodyn.HMM)

    def build_networks(self, data):
        n = self.n_states
        prior = nn.PriorNetwork(n, 2 * n, 8, torch.nn.GRU(n, 8, batch_first=True))
        return {"prior": prior, "encoder": nn.Encoder(data, n, 2 * n, 8)}

    def model(self, batch):
        network = pyro.module("prior", self.networks["prior"])
        modes = self.observation(self.n_states, batch)
        drive = pyro.sample("drive", distributions.RecurrentNormal(network, self.n_states, batch))
        strength = torch.nn.functional.softplus(4 * drive) + 1e-3
        alpha = strength / strength.sum(1, keepdim=True)
        pyro.sample("x", distributions.MixedGaussian(modes, alpha), obs=batch.x)
