# %% [markdown]
# # 5. DyNeSte and long memory
#
# **Does a state know how long it has lasted?** In a Markov chain it does not, so lifetimes are
# geometric and the shortest are the commonest. DyNeSte lets the whole history matter:
#
# $$s_t \sim \mathrm{Categorical}(\mathrm{softmax}(\mathrm{LSTM}(s_{1:t-1}))), \quad
# x_t \sim \mathcal{N}(\mu_{s_t}, \Lambda_{s_t}^{-1})$$

# %%
import inspect
import os

import matplotlib.pyplot as plt
import numpy as np

import pyrodyn
from pyrodyn import analysis, simulate

n_epochs, n_drawn = (3, 1000) if os.environ.get("PYRODYN_SMALL") else (80, 30_000)
print(inspect.getsource(pyrodyn.DyNeSte.model))

# %% [markdown]
# Our states last about 20 samples, with Gamma-distributed lifetimes. Both models will *decode*
# them well, because the data say which state is on. To see what a model has learnt about time, we
# let it *generate* a path with no data.

# %%
truth = simulate.semi_markov(12_000, 3, 8, shape=10, scale=2)
paths = {"Truth": truth.state_paths}
for model in (pyrodyn.HMM(3), pyrodyn.DyNeSte(3)):
    fit, name = pyrodyn.fit(model, truth.data, n_epochs=n_epochs), type(model).__name__
    print(f"{name}: Dice {analysis.dice(truth.state_paths, fit.state_paths()):.3f}")
    paths[name] = fit.sample(n_drawn)["time_course"].argmax("state")

figure, axes = plt.subplots(layout="constrained")
for name, path in paths.items():
    lifetimes = analysis.visits(path)["lifetime"]
    axes.hist(
        lifetimes, np.arange(1, 62, 3), density=True, histtype="step", linewidth=2, label=name
    )
    print(f"{name}: Fano factor {analysis.fano_factor(path, [200]).mean():.2f}")
axes.set(xlabel="Lifetime (samples)", ylabel="Density")
axes.legend()

# %% [markdown]
# The HMM gets the mean lifetime right and the shape wrong. DyNeSte has learnt that a state seldom
# ends early. The Fano factor, the variance over the mean of the number of visits in a window, says
# the same: the true switching is more regular than any Markov chain with these rates.
#
# **Exercise.** Simulate with `shape=1, scale=20`, which is Markov. Does DyNeSte invent memory?
