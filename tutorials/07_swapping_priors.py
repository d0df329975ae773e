# %% [markdown]
# # 7. Swapping priors
#
# **What does the model believe before it sees data, and does it matter?** The default prior on
# transitions is flat, which expects a switch at every other sample. A sticky prior adds $\kappa$
# to the diagonal:
#
# $$A_i \sim \mathrm{Dirichlet}(1 + \kappa e_i), \quad
# A_i \mid s \sim \mathrm{Dirichlet}(1 + \kappa e_i + n_i)$$
#
# Here $n_i$ counts the moves out of state $i$. The model's own line is
# `pyro.sample("transition", dist.Dirichlet(torch.ones(K, K)))`, and `priors=` replaces the
# distribution at that site.

# %%
import arviz as az
import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import pyrodyn
from pyrodyn import plot, priors, simulate

data = simulate.markov(300, 2, 3, stay=0.97).data
models = {
    "flat": pyrodyn.HMM(2),
    "sticky": pyrodyn.HMM(2, priors={"transition": dist.Dirichlet(1 + 300 * torch.eye(2))}),
    "LKJ": pyrodyn.HMM(2, priors={"covariance": priors.LKJ(2)}),
}
draws = {name: pyrodyn.prior_predictive(models[name], data, 2000, 1) for name in ("flat", "sticky")}
plot.time_courses(
    [
        d["time_course"][0].drop_vars("draw").assign_coords(recording=f"{name} prior")
        for name, d in draws.items()
    ]
)

# %% [markdown]
# Those are paths drawn from the priors alone. Only the sticky one has lasting states. Now the
# posteriors, through ArviZ.

# %%
figure, axes = plt.subplots(layout="constrained")
for name, model in models.items():
    fit = pyrodyn.fit(model, data)
    tree = fit.to_inference_data()
    stay = tree.posterior["transition"].sel(state=0, state_2=0)
    axes.hist(stay.values.ravel(), 20, histtype="step", linewidth=2, density=True, label=name)
    print(name, f"ELBO {fit.elbo:.1f}", fit.diagnostics["updates"])
axes.set(xlabel="Probability of staying in state 0", ylabel="Posterior density")
axes.legend()
print(az.summary(tree, var_names=["transition"], kind="stats"))

# %% [markdown]
# The sticky prior is worth 300 transitions, more than the data hold, so it pulls the posterior up
# and narrows it. The LKJ prior is not conjugate: that site alone moved to gradient steps. Last, a
# posterior predictive check. Data simulated from the fit (thin lines) should resemble the real.

# %%
check = az.plot_ppc if az.__version__ < "1" else az.plot_ppc_dist
check(fit.to_inference_data(n_draws=10), var_names=["samples"])

# %% [markdown]
# **Exercise.** Use 30,000 samples. By the formula above, how far can the sticky prior move the
# posterior now? Check your answer.
