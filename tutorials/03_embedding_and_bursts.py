# %% [markdown]
# # 3. Delay embedding, envelopes and bursts
#
# **How can a Gaussian state have a frequency?** By itself it cannot: it sees one instant. The
# preparation decides what the states can differ in.
#
# Delay embedding replaces each sample with a window around it. That window's covariance holds the
# autocovariance, whose Fourier transform is the spectrum:
#
# $$y_t = (x_{t-L}, \dots, x_{t+L}), \quad y_t \sim \mathcal{N}(0, C_{s_t})$$
#
# In Pyro it is the same line as ever, `pyro.sample("x", HiddenChain(chain, emission), obs=batch.x)`;
# only `batch.x` changes. Our one channel switches between 10 Hz and 22 Hz at equal power.

# %%
import pyrodyn
from pyrodyn import analysis, observations, pipelines, plot, prepare, simulate

truth = simulate.oscillating_networks(6000, 2, 1, frequencies=[10, 22], amplitude=3)
zero_mean = observations.Gaussian(learn_mean=False)
choices = {
    "as it is": (zero_mean, []),
    "embedded": (zero_mean, [prepare.TimeDelayEmbed(11)]),
    "envelope, 7-13 Hz": (
        observations.Gaussian(),
        [prepare.Bandpass(7, 13), prepare.AmplitudeEnvelope()],
    ),
}
fits = {}
for name, (observation, steps) in choices.items():
    fits[name] = pyrodyn.fit(pyrodyn.HMM(2, observation), truth.data, prepare=steps, n_epochs=50)
    print(f"{name}: Dice {analysis.dice(truth.state_paths, fits[name].state_paths()):.2f}")
plot.matrices(fits["embedded"].covariances)

# %% [markdown]
# Unprepared, the fit is at chance. The envelope works because we told it the band. The embedding
# needed no band: its covariances have stripes, one period apart, ten samples for 10 Hz and four or
# five for 22 Hz.
#
# The burst pipeline embeds each channel, fits it and computes each state's spectrum. A visit to a
# state is a burst.

# %%
results = pipelines.bursts(truth.data, n_states=2, n_lags=11)["0"]
plot.spectra(results["spectra"])
print(results["summary"][["mean_lifetime", "burst_count"]].mean("recording").to_pandas().round(2))

# %% [markdown]
# The peaks are flat-topped because multitaper estimates average over 4 Hz here. Bursts last about
# the 0.6 s that we simulated.
#
# **Exercise.** Try 3 lags and 41. Too few cannot resolve the frequencies, and too many blur the
# edges of the bursts. Where is Dice highest?
