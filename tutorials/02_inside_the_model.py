# %% [markdown]
# # 2. Inside the model
#
# **What does `fit` actually do?** It trains an ordinary Pyro model and guide. Here we take the pair
# out and train it by hand.
#
# The likelihood of an HMM is a sum over every path of states:
#
# $$p(x \mid \theta) = \sum_{s} \pi_{s_1} p(x_1 \mid s_1) \prod_{t=2}^T A_{s_{t-1} s_t} p(x_t \mid s_t)$$
#
# The textbook form writes a sample site for each $s_t$ and lets Pyro enumerate them.

# %%
import inspect

import matplotlib.pyplot as plt
import pyro
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO

import pyrodyn
from pyrodyn import simulate

print(inspect.getsource(pyrodyn.TextbookHMM.model))

# %% [markdown]
# The default form does the same sum inside one distribution. Given the same parameters, the two
# have the same density.

# %%
pyro.set_rng_seed(0)
data = simulate.markov(200, 2, 3, stay=0.95).data
model, guide, batch = pyrodyn.build(pyrodyn.HMM(2), data)
textbook, _, _ = pyrodyn.build(pyrodyn.TextbookHMM(2), data)
theta = guide(batch)
forms = {
    "summed out": (model, Trace_ELBO()),
    "enumerated": (textbook, TraceEnum_ELBO(max_plate_nesting=0)),
}
for name, (form, elbo) in forms.items():
    loss = elbo.loss(poutine.condition(form, theta), lambda _: None, batch)
    print(f"{name}: log p(x, theta) = {-loss:.6f}")

# %% [markdown]
# The guide $q(\theta)$ has one factor for each global site, in its prior's family. SVI raises
#
# $$\mathrm{ELBO} = E_q [ \log p(x, \theta) - \log q(\theta) ]$$

# %%
for name, site in poutine.trace(guide).get_trace(batch).iter_stochastic_nodes():
    print(name, tuple(site["value"].shape), getattr(site["fn"], "base_dist", site["fn"]))

svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
by_hand = [-svi.step(batch) for _ in range(300)]
fit = pyrodyn.fit(pyrodyn.HMM(2), data, init="random")

figure, axes = plt.subplots(layout="constrained")
axes.plot(by_hand, label="Adam, by hand", alpha=0.7)
axes.plot(fit.history["elbo"], "o-", label="natural gradients")
axes.set(xlabel="Pass over the data", ylabel="ELBO (nats)")
axes.legend()

# %% [markdown]
# Adam's curve is noisy, since each step draws one $\theta$. With conjugate priors the best update
# for a factor has a closed form, a *natural* gradient step of size one. `fit` reads that update
# from the model's trace, so its ELBO never falls and a few passes are enough.
#
# **Exercise.** Give the optimiser a rate of 0.3, and then 0.003. Then try
# `Trace_ELBO(num_particles=10)`. Which gets closest to the natural-gradient result?
