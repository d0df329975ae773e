"""Draw the manual's pictures. The README's needs the real files of `datasets.eegbci`."""

from pathlib import Path

import matplotlib.pyplot as plt

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare

DOCS = Path(__file__).parent
LSTM = r"\mathrm{LSTM}"
GRAPHS = {
    "hmm": plot.graphical_model({"s": ["s[-1]", r"\pi", "A"], "x": ["s", r"\mu", "D"]}),
    "dynemo": plot.graphical_model(
        {r"\theta": [r"\theta[:]", LSTM], "x": [r"\theta", r"\mu", "D"]}
    ),
    "mdynemo": plot.graphical_model(
        {
            r"\theta": [r"\theta[:]", LSTM],
            "x": [r"\theta", r"\eta", r"\mu", "E", "R"],
            r"\eta": [r"\eta[:]", LSTM],
        }
    ),
    "dyneste": plot.graphical_model({"s": ["s[:]", LSTM], "x": ["s", "m", "C"]}),
    "wishart-mixture": plot.graphical_model({"z": [r"\pi"], "C": ["z", r"\Sigma"]}, ["C"], "l"),
}


def eyes():
    """Two states in one person's EEG: when each is on, and its spectrum."""
    data = pyrodyn.datasets.eegbci()
    steps = [prepare.Bandpass(1, 45), prepare.TimeDelayEmbed(11), prepare.PCA(40)]
    fit = pyrodyn.fit(pyrodyn.HMM(2, observations.Gaussian(learn_mean=False)), data, prepare=steps)
    spectra = analysis.multitaper(
        data, fit.time_courses(), frequency_range=(2, 30), coherence=False
    )
    power = 1e12 * spectra["psd"].weighted(spectra["weight"]).mean(["recording", "channel"])

    layout = [["eyes open", "spectra"], ["eyes closed", "spectra"]]
    figure, panels = plt.subplot_mosaic(
        layout, figsize=(9, 2.8), width_ratios=[2, 1], layout="constrained"
    )
    colours = ["#0072B2", "#E69F00"]
    for task, course in zip(data.labels["task"], fit.time_courses()):
        panels[task].stackplot(course["time"], course.fillna(0).T, colors=colours, linewidth=0)
        panels[task].set(xlim=(0, 60), ylim=(0, 1), yticks=[0, 1], ylabel="Probability")
        panels[task].set_title(task.capitalize(), loc="left", fontsize=10)
    panels["eyes closed"].set_xlabel("Time (s)")
    for state, colour in enumerate(colours):
        panels["spectra"].plot(power["frequency"], power[state], colour, label=f"State {state}")
    panels["spectra"].set(xlabel="Frequency (Hz)", ylabel="Power (\u00b5V\u00b2/Hz)")
    panels["spectra"].legend(frameon=False)
    return figure


if __name__ == "__main__":
    for name, figure in GRAPHS.items():
        figure.savefig(DOCS / f"{name}.png", dpi=90, bbox_inches="tight")
    eyes().savefig(DOCS / "eyes.png", dpi=100)
