# %% [markdown]
# # 6. The Wishart mixture on real fMRI
#
# **How many connectivity states are in a scan, and over what window?** The Wishart mixture is
# sliding-window clustering made into a probability model, so prediction can answer that. Each
# window's scatter matrix $C_l = \sum_t x_t x_t^T$ comes from one state:
#
# $$z_l \sim \mathrm{Categorical}(\pi), \quad
# C_l \sim \mathrm{Wishart}(\Lambda_{z_l}^{-1}, \nu_l), \quad
# \Lambda_k \sim \mathrm{Wishart}(\eta I, p)$$

# %%
import inspect
import os

import pyrodyn
from pyrodyn import WishartMixture, plot, prepare, simulate

n_restarts = 1 if os.environ.get("PYRODYN_SMALL") else 5
print(inspect.getsource(WishartMixture.model))
try:
    data = pyrodyn.datasets.nitime_fmri()
    print("Real resting fMRI, from the nitime package:", data)
except pyrodyn.InputError as error:
    data = simulate.windowed(250, 2, 28, signal=0.4).data
    print(f"{error}\nUsing SIMULATED data instead:", data)
steps = [prepare.Standardize(), prepare.PCA(5)]

# %% [markdown]
# With 250 volumes we can afford about five dimensions. The paper trains by coordinate ascent
# (CAVI). That is natural-gradient SVI with a step of one on the full batch; with minibatches the
# step shrinks, and the ELBO heads for the same kind of optimum with some noise.

# %%
model = WishartMixture(n_states=2, window=10)
for name, options in {"CAVI": {}, "SVI": {"batch_size": 8}}.items():
    fit = pyrodyn.fit(model, data, prepare=steps, n_restarts=n_restarts, **options)
    print(
        f"{name}: ELBO {fit.elbo:.1f} after {len(fit.history)} passes; last step "
        f"{fit.history['step_size'].iloc[-1]:.2f}"
    )
plot.time_courses(fit.time_courses())

# %% [markdown]
# Any method will draw such a picture, whether or not the states are real. So we cross-validate,
# against a single static state.

# %%
found = pyrodyn.sweep(
    model,
    data,
    n_states=[2, 3, 4],
    window=[1, 10, 25],
    n_folds=3,
    prepare=steps,
    n_restarts=n_restarts,
    parameters="posterior",
)
found.plot()
print(
    "Best:",
    found.best,
    "\nSimplest tied with it:",
    found.simplest,
    "\nWindow, by the paper's heuristic:",
    found.window,
)

# %% [markdown]
# A line above zero means that states predict unseen volumes better than one covariance does. Read
# it against its error bars: one short scan gives little evidence, and "simplest tied" is the
# cautious answer. A gain at a window of 1 shows heavy tails rather than slow dynamics.
# Autocorrelation alone lifts these lines, so ask `pyrodyn.null_test` before you believe in states.
# Each line has its own baseline, one state at that window, so the ties need not follow the plot.
#
# **Exercise.** Sweep `eta=[0.01, 0.1, 1]` too. Then use 15 components. What becomes of the evidence?
