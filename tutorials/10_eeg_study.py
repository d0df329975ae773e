# %% [markdown]
# # 10. An EEG study, from files to a report
#
# **Which network do people enter when they close their eyes?** We use the recordings of Schalk et
# al. (2004), from PhysioNet. Fetch them once with
# `pyrodyn.datasets.eegbci(range(1, 9), download=True)`, or name their folder in `PYRODYN_EEGBCI`.
#
# The model is a zero-mean HMM of the embedded, reduced signal $y_t$:
#
# $$s_t \sim \mathrm{Categorical}(A_{s_{t-1}}), \quad y_t \sim \mathcal{N}(0, C_{s_t})$$

# %%
import inspect
import tempfile

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare, simulate

print(inspect.getsource(pyrodyn.HMM.model))
try:
    data, real = pyrodyn.datasets.eegbci(subjects=range(1, 9), runs=[1, 2]), True
except pyrodyn.InputError as error:
    print(f"{error}\nUsing SIMULATED data instead, with more alpha when the eyes are closed.")
    truth, real = (
        simulate.oscillating_networks(4000, 3, 9, frequencies=[10, 18, 26], n_recordings=16),
        False,
    )
    recordings = [recording.values.copy() for recording in truth.data]
    for closed, path in zip(recordings[1::2], truth.state_paths[1::2]):
        alpha = closed[path == 0]
        closed[: len(alpha)] = alpha
    labels = {"subject": [i // 2 for i in range(16)], "task": ["eyes open", "eyes closed"] * 8}
    data = pyrodyn.read(recordings, 100, labels=labels)
print(pyrodyn.check(data[:4]))

# %% [markdown]
# Always check first. Next we fit one model to everybody. Standardising each recording stops the
# states from sorting people by amplitude.

# %%
steps = [
    prepare.Bandpass(1, 45),
    prepare.Standardize(),
    prepare.TimeDelayEmbed(11),
    prepare.PCA(40 if real else 18),
]
fit = pyrodyn.fit(
    pyrodyn.HMM(6 if real else 3, observations.Gaussian(learn_mean=False)), data, prepare=steps
)
spectra = analysis.multitaper(
    data, fit.time_courses(), frequency_range=(2, 40), standardize=True, coherence=False
)
alpha_power = analysis.power_maps(spectra, (8, 12))
plot.spectra(spectra)
(plot.scalp_maps if real else plot.channel_maps)(alpha_power)

# %% [markdown]
# Look for the state with a peak near 10 Hz; in real EEG its power lies at the back of the head.
# Does its occupancy differ between the conditions? The test flips the sign of each person's
# difference, and corrects for looking at every state.

# %%
occupancy = analysis.summarize(fit.state_paths())["fractional_occupancy"]
result = analysis.paired_test(occupancy, conditions="task", pairs="subject")
print("Most alpha: state", int(alpha_power.mean(["recording", "channel"]).argmax("state")))
print(result.attrs["contrast"], result.to_pandas().round(3), sep="\n")

with tempfile.TemporaryDirectory() as folder:  # use a folder of your own to keep them
    fit.save(f"{folder}/eyes.nc")
    pyrodyn.report.write(f"{folder}/eyes.html", fit, data)

# %% [markdown]
# A negative effect means less of that state with the eyes open. With eight people no p-value can
# be under 2 / 256. Occupancies sum to one, so a rise in one state is a fall in others: that is one
# finding, not several. Each condition is its own recording, too, so drift in the electrodes is
# confounded with it.
#
# **Exercise.** Test `mean_lifetime` and `switching_rate`. Does the alpha state come more often, or
# last longer? Then use `Standardize(pooled=True)`, and read the warnings.
