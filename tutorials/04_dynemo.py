# %% [markdown]
# # 4. DyNeMo and mixtures
#
# **What if several networks are active at once?** An HMM must pick one. DyNeMo mixes its modes,
# with proportions that a recurrent network predicts from their past:
#
# $$\theta_t \sim \mathcal{N}(\mathrm{LSTM}(\theta_{1:t-1})), \quad
# \alpha_t = \mathrm{softmax}(\theta_t / \tau)$$
#
# $$x_t \sim \mathcal{N}(\sum_j \alpha_{jt} \mu_j, \sum_j \alpha_{jt} D_j)$$

# %%
import inspect
import os

import pyrodyn
from pyrodyn import analysis, plot, simulate

n_epochs = 3 if os.environ.get("PYRODYN_SMALL") else 100
print(inspect.getsource(pyrodyn.DyNeMo.model))

# %% [markdown]
# The logits cannot be summed out, so the guide is a second network that reads the data and
# proposes them. We simulate three modes that wax and wane as sine waves.

# %%
truth = simulate.soft_mixing(6000, n_modes=3, n_channels=16)
dynemo = pyrodyn.fit(pyrodyn.DyNeMo(n_modes=3), truth.data, n_epochs=n_epochs)
hmm = pyrodyn.fit(pyrodyn.HMM(n_states=3), truth.data)

rows = [truth.time_courses[0].assign_coords(recording="Truth")]
actual = truth.time_courses[0].dot(truth.covariances)
for name, fit in {"DyNeMo": dynemo, "HMM": hmm}.items():
    courses = fit.time_courses()[0]
    order = analysis.match_states(truth.time_courses, courses)
    rows.append(analysis.relabel(courses, order).assign_coords(recording=name))
    distance = analysis.riemannian_distance(actual, courses.dot(fit.covariances)).mean()
    print(f"{name}: mean distance from the true covariance {distance:.2f}")
plot.time_courses(rows, duration=2)

# %% [markdown]
# The HMM turns smooth changes into steps, so its covariance is further from the truth. Its
# probabilities are *uncertainty* about one state, whereas DyNeMo's coefficients are *amounts*, and
# have an uncertainty of their own.

# %%
print(f"Posterior standard deviation of alpha: {dynemo.time_course_spread()[0].mean():.3f}")
plot.training(dynemo.history)

# %% [markdown]
# The ELBO climbs as the KL weight comes in. Until then the guide is free of the prior network,
# which has not yet learnt anything.
#
# **Exercise.** Fit with `prior_network="independent"`. Compare the distance, and plot
# `fit.sample(500)["time_course"]` for both fits. What did the LSTM learn?
