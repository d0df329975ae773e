"""A methods paragraph for what was run, and its references."""

from typing import Any

from pyrodyn._utils.version import __version__

_SWEPT = "The number of states was the smallest within two paired standard errors of the best, by"
_ANALYSES = {
    "multitaper": (
        "State spectra were multitaper estimates",
        "Vidaurre et al. (2016), NeuroImage 126:81",
    ),
    "regression": (
        "Mode spectra came from regressing a spectrogram on the mixing coefficients",
        "Gohil et al. (2022), NeuroImage 263:119595",
    ),
    "prepared_sweep": (f"{_SWEPT} the held-out log density of the prepared samples", ""),
    "signal_sweep": (
        f"{_SWEPT} the held-out log density of each sample given its past, before embedding and PCA",
        "",
    ),
    "null_test": (
        "The states' held-out gain over one state was compared with that in phase-randomised surrogates",
        "Prichard and Theiler (1994), Physical Review Letters 73:951",
    ),
    **dict.fromkeys(
        ["group_test", "paired_test", "evoked_test"],
        (
            "Tests resampled a general linear model's residuals, and were corrected by the largest statistic",
            "Freedman and Lane (1983), Journal of Business and Economic Statistics 1:292",
        ),
    ),
    "pipeline": (
        "The analysis followed a published pipeline",
        "Gohil et al. (2024), eLife 12:RP91949",
    ),
}
_PYRO = "Bingham et al. (2019), Journal of Machine Learning Research 20(28):1"


def paragraph(
    facts: dict[str, Any] | None, n_states: int, analyses: list[str]
) -> tuple[str, list[str]]:
    """The text, with numbered citations, and the references that they point to."""
    references: list[str] = []

    def cite(reference: str) -> str:
        if reference and reference not in references:
            references.append(reference)
        return f" [{references.index(reference) + 1}]" if reference else ""

    sentences = []
    if facts is not None and not facts["diagnostics"]["n_samples"]:
        sentences.append(
            f"An HMM with {n_states} states, trained by osl-dynamics{cite(facts['citation'])}, was "
            f"applied with pyrodyn {facts['version']}, after {', then '.join(facts['preparation'])}."
        )
    elif facts is not None:
        found, unit = facts["diagnostics"], "modes" if facts["mixes"] else "states"
        if facts["preparation"]:
            sentences.append(f"The data were prepared with {', then '.join(facts['preparation'])}.")
        methods = " and ".join(dict.fromkeys(found["updates"].values())) or "gradient"
        runs = len(found["restart_elbos"])
        sentences.append(
            f"The model, {facts['model_name']}{cite(facts['citation'])} with {n_states} {unit}, was "
            f"fitted to {found['n_samples']:,} samples of {len(facts['prepared_channels'])} "
            f"channels with pyrodyn {facts['version']}, in Pyro{cite(_PYRO)}. Parameter updates "
            f"were: {methods}."
            + (f" The best of {runs} runs by ELBO was kept." if runs > 1 else "")
        )
        if "map_precision" in found["updates"]:
            sentences.append("Each person saw the shared states through a learnt linear map.")
        if "trained_on" in facts:
            sentences.append(
                f"Those samples were {facts['trained_on']}, and the fit was then applied to these "
                "recordings unchanged."
            )
        if "consensus" in found:
            runs = len(found["consensus"]["run_elbos"])
            sentences.append(f"The states are the consensus of {runs} runs from random starts.")
    else:
        sentences.append(
            f"Time-averaged spectra and networks were computed with pyrodyn {__version__}."
        )
    sentences += [f"{_ANALYSES[name][0]}{cite(_ANALYSES[name][1])}." for name in analyses]
    return " ".join(dict.fromkeys(sentences)), references
