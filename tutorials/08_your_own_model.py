# %% [markdown]
# # 8. Writing an observation model, and a new model
#
# **What if the data are not Gaussian?** Suppose each state has Laplace noise:
#
# $$x_{tc} \sim \mathrm{Laplace}(0, b_{s_t c}), \quad
# b_{kc} \sim \mathrm{LogNormal}(\log \sigma_c, 1)$$
#
# An observation model needs two methods: one draws the parameters, and the other gives a
# distribution with one entry per state.

# %%
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyrodyn
from pyrodyn import distributions, observations, plot


class Laplace(observations.Observation):
    def parameters(self, n_states, data):
        log_sigma = data.variance.sqrt().log().expand(n_states, -1)
        return {"scale": pyro.sample("scale", dist.LogNormal(log_sigma, 1.0))}

    def distribution(self, parameters, context):
        return dist.Laplace(0.0, parameters["scale"]).to_event(1)


rng = np.random.default_rng(0)
scales = np.array([[3, 1, 1], [1, 1, 3]])[np.arange(2000) // 50 % 2]
train, test = rng.laplace(0, scales), rng.laplace(0, scales)
fits = {
    "Laplace HMM": pyrodyn.fit(pyrodyn.HMM(2, Laplace()), train),
    "Gaussian HMM": pyrodyn.fit(pyrodyn.HMM(2), train),
}
print(fits["Laplace HMM"].parameters["scale"].to_pandas().round(2))

# %% [markdown]
# The scales are close to the 3 and 1 that we put in. **And what if time does not matter?** A new
# model is a subclass with one method. This one draws each sample's state independently:
#
# $$w \sim \mathrm{Dirichlet}(1), \quad s_t \sim \mathrm{Categorical}(w)$$


# %%
class Mixture(pyrodyn.Model):
    def model(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(self.n_states)))
        emission = self.observation(self.n_states, batch)
        with pyro.plate("time", batch.n_samples):
            states = pyro.sample(
                "states", distributions.Choice(weights), infer={"enumerate": "parallel"}
            )
            pyro.sample("x", distributions.Selected(emission, states), obs=batch.x)


fits["Laplace mixture"] = pyrodyn.fit(Mixture(2, Laplace()), train)
plot.comparison(pyrodyn.compare(fits, test))

# %% [markdown]
# The model that made the data wins. The other two each get half of it right, the noise or the
# dynamics, and the plot shows what each mistake costs. Neither class was registered anywhere.
#
# **Exercise.** Set `lags = 1` in your class, and centre the distribution on a gain per state times
# `context.lagged`. Can it tell apart states that differ only in their autocorrelation?
