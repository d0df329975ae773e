"""The log marginal likelihood of a fit's model, and the cases in which there is none."""

from dataclasses import dataclass, replace

import torch

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model, ModelTrace
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.checks.choose_method import Request, plan
from pyrodyn.inference.evidence.estimate import N_CHAINS, estimate
from pyrodyn.inference.evidence.target import Target
from pyrodyn.inference.posteriors.point_factor import transform_for
from pyrodyn.inference.restarts import Job, Settings
from pyrodyn.latents.marginalisation import is_mixture, states_of
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import Record
from pyrodyn.tracing.trace import Values

_MOST_PARAMETERS = 1000
_FEWEST_DRAWS = 20 * N_CHAINS
_START_PASSES = 20  # of a variational fit from which a chain starts
_LARGE_ERROR = 0.5  # in nats
_INSTEAD = "Compare held-out scores instead, with fit.score or pyrodyn.compare."


@dataclass(frozen=True)
class Evidence(ShownAsText):
    """The log density of the prepared training data, with the states and parameters integrated out.

    Attributes
    ----------
    log_evidence : float
        In nats. Higher is better, and a difference between two models is a log Bayes factor.
    error : float
        Its Monte Carlo standard error, in nats; zero where it is exact.
    n_samples : int
        The prepared samples that it covers.
    method : str
        How it was computed, in words.
    """

    log_evidence: float
    error: float
    n_samples: int
    method: str

    def __str__(self) -> str:
        return (
            f"Log evidence: {self.log_evidence:.2f} nats, with an error of {self.error:.2f}, "
            f"for {self.n_samples} samples\nMethod: {self.method}"
        )


def _refusal(reason: str, remedy: str = _INSTEAD) -> InputError:
    return InputError(f"This fit has no evidence, as {reason}. {remedy}")


def _require_density(model: Model) -> None:
    """Raise unless the program is a joint density of the samples and of all that was learnt."""
    if model.latents.is_amortised or model.site_roles.latent_sequences:
        raise _refusal("its latent sequence cannot be summed out")
    if list(model.networks.parameters()):
        raise _refusal("its network's weights have no prior")
    if reason := model.site_roles.caveat or model.layout.caveat:
        raise _refusal(reason)


def _require_integrable(job: Job) -> int:
    """The number of free parameters. Raises unless they can be integrated out."""
    if not job.structure.summed:
        raise _refusal(
            "its states are not summed out in one step",
            "Write the chain with HiddenChain or DiscreteHMM.",
        )
    count = 0
    for name, site in job.structure.sites.items():
        try:
            site.distribution.sample()
        except NotImplementedError:
            reason = f"the prior on {name!r} is improper, or cannot be drawn from"
            raise _refusal(reason, "Give it a proper prior.") from None
        count += torch.Size(transform_for(site).inverse_shape(site.value.shape)).numel()
    if count > _MOST_PARAMETERS:
        raise InputError(
            f"The evidence can be estimated for at most {_MOST_PARAMETERS} parameters, and this "
            f"model has {count}. Use fewer states or channels (prepare.PCA). {_INSTEAD}"
        )
    return count


@torch.no_grad()
def _require_no_known_states(target: Target, values: Values) -> None:
    for batch in filter(lambda batch: batch.covariates, target.batches):
        pair = (batch, replace(batch, covariates=batch.covariates.without_optional()))
        traces = [ModelTrace(target.job.model, each, values) for each in pair]
        with_labels, without = (states_of(trace).log_likelihood() for trace in traces)
        if not torch.isclose(with_labels, without):
            raise _refusal("it was given known states, which are not part of the samples")


def _job(fitted: FittedModel, samples: Samples, seed: int) -> Job:
    """The model on its training data, checked as for conjugate training whatever the fit's guide."""
    model = fitted.model.latents.equivalent(fitted.model)
    batches, grouping = Batches(samples, model, fitted.example.data), model.site_roles.grouping
    # A fit that needed the general path had a data site at which the fast one failed.
    failed_at = None if grouping == "any" else "the data"
    chosen = plan(
        model, batches, Request(one_at_a_time=grouping == "recording", failed_at=failed_at)
    )
    settings = Settings("conjugate", seed, n_epochs=_START_PASSES, init="random")
    return Job(chosen, batches.of(samples, chosen.model), settings)


def _warn_of_hidden_labels(target: Target, values: Values) -> None:
    """Warn if the program may have symmetries that renumbering the states' axes does not reach."""
    trace = ModelTrace(target.job.model, target.job.probe, values)
    if is_mixture(trace) and len(trace.of("enumerated")) > 1:
        warn_about_fit(
            "The evidence counts the relabellings of the states, but not those of the second "
            "enumerated site. If its values are exchangeable, the evidence is too low."
        )
    elif not target.knows_the_states_axes(values):
        warn_about_fit(
            "Renumbering the sites' axes of states does not just renumber this program's states. "
            "That is right if it treats them differently. Otherwise the evidence may be too low by "
            "up to log(n_states!): give the parameters an axis that Model.dims names 'state'."
        )


def evidence(
    fitted: FittedModel, record: Record, data: object, n_draws: int, seed: int
) -> Evidence:
    """See `Fit.evidence`."""
    n_draws = require_int("n_draws", n_draws, _FEWEST_DRAWS)
    _require_density(fitted.model)
    samples = fitted.prepare(data)
    if samples.fingerprint != record.facts["fingerprint"]:
        raise InputError(
            "These are not the training data, from which the priors take their scale. Pass the "
            "same recordings in the same order, or fit the model to these."
        )
    n_samples = fitted.example.data.n_samples - samples.lags * len(samples.segments(samples.lags))
    with isolated(seed, gradients=True) as rng:
        job = _job(fitted, samples, seed)
        n_parameters = _require_integrable(job)

        def start() -> Values:
            drawn = fitted.model.latents.trace(fitted.model, fitted.posterior.draw(), job.probe)
            typical = {name: site.value for name, site in job.structure.sites.items()}
            return typical | job.structure.matching(drawn.values("global", "derived"))

        target = Target(job, values := start())
        _require_no_known_states(target, values)
        if record.width_caveat:
            warn_about_fit(
                "Delay embedding repeats each sample at every lag, and the evidence counts each "
                f"copy as new. So it overstates every difference, and favours more states. {_INSTEAD}"
            )
        if not n_parameters:
            return Evidence(target.log_joint(values), 0.0, n_samples, "exact, with no parameters")
        _warn_of_hidden_labels(target, values)
        try:
            found, error = estimate(target, start, n_draws, rng)
        except torch.linalg.LinAlgError as cause:
            raise InputError(
                "The evidence cannot be estimated: a chain drew a singular matrix, as an empty state "
                "can under a vague prior. Use fewer states, or a firmer prior."
            ) from cause
    if not error < _LARGE_ERROR:
        warn_about_fit(
            f"The evidence has an error of {error:.1f} nats, and may be too low by more: the chains "
            "have not covered the posterior. Raise n_draws, or fit fewer states."
        )
    method = f"bridge sampling over {n_parameters} parameters, from {N_CHAINS} chains"
    return Evidence(found, error, n_samples, method)
