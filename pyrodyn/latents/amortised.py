"""Results for a model whose latent sequence is drawn by its guide."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, OneHotCategorical

from pyrodyn._utils.errors import InputError, warn_about_fit
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import stock
from pyrodyn.distributions.emissions.modes import MixedGaussian, StateWeighted, Weighted
from pyrodyn.distributions.recurrent import RecurrentCategorical, RecurrentNormal
from pyrodyn.latents import lookahead, particle_filter, smoothing
from pyrodyn.latents.base import LatentModel, Latents, Weigh
from pyrodyn.latents.marginalisation import Moments, Stepper, shared_out
from pyrodyn.latents.particle_filter import Likelihood
from pyrodyn.nn.encoder import encoders_in
from pyrodyn.tracing.simulation import simulated
from pyrodyn.tracing.trace import ModelTrace, TracedSite, Values

_PURE_LOGIT = 12.0  # against zero for the other modes, it leaves one mode alone
_SHARPENING = 6
_SPREAD_DRAWS = 100
_SMOOTHER_PARTICLES = 32
_FILTER_PARTICLES = 128
_MEMORY = 400  # samples, or twice the longest that training shows the prior network by default
_LEVELS = 4  # typical mixtures for each mode


def _weighted(trace: ModelTrace) -> Weighted | None:
    """The likelihood, if it is one of pyrodyn's own."""
    found = [s.distribution for s in trace.of("data") if isinstance(s.distribution, Weighted)]
    return found[0] if found else None


def _sample_sites(model: LatentModel, trace: ModelTrace) -> list[TracedSite]:
    """The data sites whose log density is a sum over the samples."""
    batch_level = model.site_roles.batch_level_sites
    return [site for site in trace.of("data") if site.name not in batch_level]


def with_total(each: Tensor, total: Tensor) -> Tensor:
    """A kernel's detached log densities, made such that their sum has the gradient of `total`."""
    return each + (total - total.detach()) / len(each) if total.requires_grad else each


def _per_sample(model: LatentModel, batch: Batch, values: Values) -> Tensor:
    """Each sample's log density under the `_sample_sites`, given the latent sequence in `values`."""
    trace = ModelTrace(model, batch, values)
    return shared_out(_sample_sites(model, trace), trace)


def smoothable_prior(model: LatentModel, trace: ModelTrace) -> RecurrentCategorical | None:
    """The states' prior, if it is recurrent and each sample depends on its own state alone."""
    site, *others = trace.of("local")
    suits = model.site_roles.pointwise and not others and site.mask is None
    return site.distribution if suits and type(site.distribution) is RecurrentCategorical else None


def _warn_of_flicker(model: LatentModel) -> None:
    warn_about_fit(
        f"{type(model).__name__}'s program does not suit a smoother, so these paths are the "
        "guide's. It draws each time point by itself: lifetimes will be too short."
    )


class Amortised(Latents):
    """A real-valued (time, state) latent sequence that gives mixing coefficients, as in DyNeMo.

    The coefficients are the weights of the program's `MixedGaussian`. With a stock likelihood they
    are its one (time, state) deterministic site that sums to one, or else ``model.mixing(latent)``.

    Other Parameters
    ----------------
    latent : (time, state) tensor
        A value of the latent sequence.
    """

    is_amortised = True
    mixes = True
    is_exact = False
    export_samples = 1000

    def time_course(self, model: LatentModel, trace: ModelTrace) -> Tensor:
        """The mixing coefficients in a trace.

        Returns
        -------
        (time, state) tensor
            Shares of the modes.
        """
        stated = self.stated_time_course(model, trace)
        return self.link(model, trace.of("local")[0].value) if stated is None else stated

    def stated_time_course(self, model: LatentModel, trace: ModelTrace) -> Tensor | None:
        """The coefficients, if the program shows them.

        Returns
        -------
        (time, state) tensor or None
            Shares of the modes.
        """
        if (likelihood := _weighted(trace)) is not None:
            return likelihood.weights
        shape = (trace.batch.n_samples, model.n_states)
        found = [site.value for site in trace.of("derived") if site.value.shape == shape]
        positive = [value for value in found if (value >= 0).all()]
        shares = [value for value in positive if ((value.sum(1) - 1).abs() < 1e-4).all()]
        return next((options[0] for options in (shares, positive) if len(options) == 1), None)

    def link(self, model: LatentModel, latent: Tensor) -> Tensor:
        """The model's own ``mixing`` of a latent sequence, or else its softmax.

        Returns
        -------
        (time, state) tensor
            Shares of the modes.
        """
        return model.mixing(latent) if hasattr(model, "mixing") else latent.softmax(-1)

    def latent_for(self, weights: Tensor) -> Tensor:
        """A latent sequence that gives about these coefficients.

        Parameters
        ----------
        weights : (time, state) tensor
            Shares of the modes.

        Returns
        -------
        (time, state) tensor
            In float32.
        """
        return _PURE_LOGIT * weights.float()

    def held_at(self, latent: Tensor, row: int) -> Tensor:
        """A latent sequence that gives one row's coefficients throughout.

        Parameters
        ----------
        row : int
            The sample to repeat.

        Returns
        -------
        (time, state) tensor
            Of the same shape.
        """
        return latent[row].repeat(len(latent), 1)

    def _pure(self, model: LatentModel, values: Values, batch: Batch) -> list[Values]:
        """For each state, the values under which it alone is present throughout."""
        rows = self.latent_for(torch.eye(model.n_states, device=batch.data.mean.device))
        name = model.site_roles.latent_sequences[0]
        return [values | {name: row.repeat(batch.n_samples, 1)} for row in rows]

    def _state_table(self, model: LatentModel, values: Values, batch: Batch) -> Tensor:
        columns = [_per_sample(model, batch, pure) for pure in self._pure(model, values, batch)]
        return torch.stack(columns, 1)

    @torch.no_grad()
    def evidence(self, model: LatentModel, values: Values, batch: Batch) -> Tensor:
        for site in ModelTrace(model, batch, values).of("data"):
            if isinstance(site.distribution, Weighted):
                return site.distribution.emission.log_prob(site.value)
        return self._state_table(model, values, batch)

    def _marginals(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> dict[str, Distribution]:
        """The guide's distribution of each latent sequence. No random numbers are used up."""
        with torch.random.fork_rng([]):
            sites = model.trace_guide(values, batch)
        return {name: site.distribution for name, site in sites.items()}

    def _course(
        self, model: LatentModel, values: Values, batch: Batch, latent: Values
    ) -> np.ndarray:
        trace = ModelTrace(model, batch, values | latent)
        return self.time_course(model, trace).double().cpu().numpy()

    def estimate(self, model: LatentModel, values: Values, batch: Batch) -> Values:
        return {name: q.mean for name, q in self._marginals(model, values, batch).items()}

    def decode(self, model: LatentModel, values: Values, batch: Batch) -> tuple[np.ndarray, ...]:
        alpha = self._course(model, values, batch, self.estimate(model, values, batch))
        return alpha, alpha.argmax(1)

    def spread(self, model: LatentModel, values: Values, batch: Batch, weigh: Weigh) -> np.ndarray:
        marginals = self._marginals(model, values, batch)
        total = squares = np.zeros((batch.n_samples, model.n_states))
        for _ in range(_SPREAD_DRAWS):
            alpha = weigh(self._course(model, values, batch, _draw(marginals)))
            total, squares = total + alpha, squares + alpha**2
        return np.sqrt(np.maximum(squares - total**2 / _SPREAD_DRAWS, 0) / (_SPREAD_DRAWS - 1))

    def sample_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        """The mixtures are rounded to a few typical ones, which follow a Markov chain.

        Each mode has several typical mixtures, from one where it barely leads to the purest.
        The chain is fitted to the batch.
        """
        if not model.site_roles.pointwise:
            return self._independent_paths(model, values, batch, n_paths)
        name = model.site_roles.latent_sequences[0]
        latent = self.estimate(model, values, batch)
        alpha = self._course(model, values, batch, latent)
        columns, modes = [], []
        for mode in range(alpha.shape[1]):
            rows = np.flatnonzero(alpha.argmax(1) == mode)
            by_purity = rows[alpha[rows, mode].argsort()]
            for level in filter(len, np.array_split(by_purity, _LEVELS)):
                typical = level[np.square(alpha[level] - alpha[level].mean(0)).sum(1).argmin()]
                throughout = self.held_at(latent[name], typical)
                columns.append(_per_sample(model, batch, values | {name: throughout}).cpu().numpy())
                modes.append(mode)
        paths = smoothing.markov_paths(np.column_stack(columns), batch.bounds, n_paths)
        return np.array(modes)[paths]

    def _independent_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        _warn_of_flicker(model)
        marginals = self._marginals(model, values, batch)
        courses = (self._course(model, values, batch, _draw(marginals)) for _ in range(n_paths))
        return np.stack([course.argmax(1) for course in courses])

    def conditional(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> tuple[np.ndarray, Values]:
        latent = _draw(self._marginals(model, values, batch))
        trace = ModelTrace(model, batch, values | latent)
        return shared_out(trace.of("data"), trace).cpu().numpy(), latent

    def simulate(self, model: LatentModel, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        trace, x = simulated(model, values, batch)
        return x, self.time_course(model, trace)

    def moments(self, model: LatentModel, values: Values, batch: Batch) -> Moments | None:
        if (likelihood := _weighted(ModelTrace(model, batch, values))) is not None:
            return likelihood.emission.moments()
        found = []
        name = model.site_roles.latent_sequences[0]
        for state, pure in enumerate(self._pure(model, values, batch)):
            # A link other than the softmax may need a larger lead to leave one mode alone.
            sharper = pure | {name: _SHARPENING * (2 * pure[name] - pure[name].max())}
            traces = (ModelTrace(model, batch, each) for each in (pure, sharper))
            alone = next((t for t in traces if _is_alone(self.time_course(model, t), state)), None)
            sites = alone.of("data") if alone else []
            whole = [site for site in sites if site.value.shape == batch.observed.shape]
            if not whole:
                return None
            found.append(_first_sample_moments(whole[0].distribution))
        means, covariances = zip(*found)
        return torch.stack(means), torch.stack(covariances)

    def is_pointwise(self, model: LatentModel, values: Values, batch: Batch) -> bool:
        """Whether each sample's density depends on the latent sequence through its own row alone.

        `values` has a draw of the sequence. The program is tried on each row alone, in reverse.

        Returns
        -------
        bool
            If not, it cannot be scored by a filter.
        """
        name = model.site_roles.latent_sequences[0]
        rows = torch.arange(batch.n_samples, device=batch.data.mean.device).flip(0)
        alone = _per_sample(model, batch.rows_alone(rows), values | {name: values[name][rows]})
        if not torch.allclose(alone, _per_sample(model, batch, values)[rows], rtol=1e-4):
            return False
        one = ModelTrace(model, batch, values).sites
        other = ModelTrace(model, batch, values | {name: values[name].roll(1, -1)}).sites
        batch_level = model.site_roles.batch_level_sites
        return all(torch.allclose(one[n].term(), other[n].term()) for n in batch_level)

    def score_method(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> str:
        is_recurrent = isinstance(self._scored_prior(model, batch, values), RecurrentNormal)
        method = "particle filter with up to" if is_recurrent else "importance sampling with"
        return f"{method} {n_particles} particles"

    def _scored_prior(self, model: LatentModel, batch: Batch, values: Values) -> Distribution:
        """The prior of the latent sequence, if the sequence can be integrated out."""
        sites = ModelTrace(model, batch, values).of("local")
        prior = stock.unwrap(sites[0].distribution)
        recurrent = type(prior) in (RecurrentNormal, RecurrentCategorical)
        independent = prior.batch_shape[:1] == (batch.n_samples,)
        if len(sites) > 1 or not model.site_roles.pointwise or not (recurrent or independent):
            raise InputError(
                f"{type(model).__name__} cannot be scored, as {sites[-1].name!r} cannot be "
                "integrated out. That takes one latent sequence, with a prior that is "
                "RecurrentNormal, RecurrentCategorical or independent over time, and each sample "
                "depending on its own row of it. Otherwise give the model Latents with a pointwise."
            )
        return prior

    def pointwise(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> np.ndarray:
        prior = self._scored_prior(model, batch, values)
        estimates = self._integrate(model, values, batch, prior, n_particles)
        trace = ModelTrace(model, batch, values)
        names = model.site_roles.batch_level_sites
        batch_level = [site for site in trace.of("data") if site.name in names]
        return estimates + shared_out(batch_level, trace).cpu().numpy()

    def _integrate(
        self,
        model: LatentModel,
        values: Values,
        batch: Batch,
        prior: Distribution,
        n_particles: int,
    ) -> np.ndarray:
        """Integrate out the latent sequence, with q as a first guess at its posterior."""
        name = model.site_roles.latent_sequences[0]
        q = self._marginals(model, values, batch)[name]
        guide = q.normal if hasattr(q, "normal") else Normal(q.mean, q.stddev, validate_args=False)
        if not isinstance(prior, RecurrentNormal):
            return _importance_sample(model, values, batch, prior, guide, n_particles)
        likelihood = self._likelihood(model, values | {name: guide.loc}, batch)
        memory = max([_MEMORY, *(2 * int(each.window) for each in encoders_in(model.networks))])
        return lookahead.log_densities(prior, likelihood, guide, n_particles, memory)

    def _likelihood(self, model: LatentModel, values: Values, batch: Batch) -> Likelihood:
        """The particles' likelihood: from the kernel for a plain `MixedGaussian`, else from the program."""
        name = model.site_roles.latent_sequences[0]
        trace = ModelTrace(model, batch, values)
        site, *others = _sample_sites(model, trace)
        mixed = site.distribution
        if type(mixed) is MixedGaussian and not others and site.mask is None:
            same_link = torch.allclose(mixed.weights.float(), self.link(model, values[name]))
            if same_link and torch.equal(site.value.to(batch.observed), batch.observed):
                modes = mixed.modes
                return lambda rows, latent: with_total(
                    *modes.log_density(
                        site.value[rows], self.link(model, latent), latent.requires_grad
                    )
                )

        def by_program(rows: Tensor, latent: Tensor) -> Tensor:
            repeated = batch.rows_alone(rows.repeat_interleave(len(latent) // len(rows)))
            return _per_sample(model, repeated, values | {name: latent})

        return by_program


class AmortisedStates(Amortised):
    """A one-hot (time, state) latent sequence whose guide gives probabilities, as in DyNeSte."""

    mixes = False
    spread = Latents.spread

    def stated_time_course(self, model: LatentModel, trace: ModelTrace) -> Tensor:
        return trace.of("local")[0].value

    def latent_for(self, weights: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(weights.argmax(1), weights.shape[1]).float()

    def log_likelihood(self, model: LatentModel, trace: ModelTrace) -> Tensor:
        """Each state's log likelihood, weighted by the relaxed draw, however the program indexes."""
        data = trace.of("data")
        is_weighted_already = all(type(site.distribution) is StateWeighted for site in data)
        if not model.site_roles.pointwise or is_weighted_already:
            return super().log_likelihood(model, trace)
        states, batch = trace.of("local")[0].value, trace.batch
        terms = [site.term() for site in data if site.name in model.site_roles.batch_level_sites]
        for weights, values in zip(states.T, self._pure(model, trace.values("global"), batch)):
            pure = ModelTrace(model, batch, values)
            for site in _sample_sites(model, pure):
                terms.append((weights * shared_out([site], pure) * site.scale).sum())
        return torch.stack(terms).sum()

    def _probabilities(self, model: LatentModel, values: Values, batch: Batch) -> Tensor:
        return self._marginals(model, values, batch)[model.site_roles.latent_sequences[0]].mean

    def estimate(self, model: LatentModel, values: Values, batch: Batch) -> Values:
        name = model.site_roles.latent_sequences[0]
        return {name: self.latent_for(self._probabilities(model, values, batch))}

    def decode(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        probabilities = self._probabilities(model, values, batch).cpu().numpy()
        return probabilities, probabilities.argmax(1)

    def sample_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        trace = ModelTrace(model, batch, values)
        if (prior := smoothable_prior(model, trace)) is not None:
            table = self._state_table(model, values, batch).cpu().numpy()
            return smoothing.particle_paths(table, prior, n_paths, _SMOOTHER_PARTICLES)[0]
        independent = stock.unwrap(trace.of("local")[0].distribution)
        if model.site_roles.pointwise and isinstance(independent, OneHotCategorical):
            posterior = (independent.logits + self._state_table(model, values, batch)).softmax(1)
            return torch.multinomial(posterior, n_paths, True).T.cpu().numpy()
        return self._independent_paths(model, values, batch, n_paths)

    def stepper(self, model: LatentModel, values: Values, batch: Batch) -> Stepper:
        trace = ModelTrace(model, batch, values)
        if (prior := smoothable_prior(model, trace)) is None:
            return super().stepper(model, values, batch)

        def predict(table: Tensor) -> Tensor:
            found = smoothing.particle_predictions(table.cpu().numpy(), prior, _FILTER_PARTICLES)
            return torch.as_tensor(found).to(table).log()

        def paths(table: Tensor, n_paths: int) -> np.ndarray:
            array = table.cpu().numpy()
            return smoothing.particle_paths(array, prior, n_paths, _SMOOTHER_PARTICLES)[0]

        emission = getattr(_weighted(trace), "emission", None)
        return Stepper(self._state_table(model, values, batch), predict, paths, emission, _MEMORY)

    def score_method(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> str:
        is_recurrent = isinstance(self._scored_prior(model, batch, values), RecurrentCategorical)
        return f"particle filter with {n_particles} particles" if is_recurrent else "exact"

    def _integrate(
        self,
        model: LatentModel,
        values: Values,
        batch: Batch,
        prior: Distribution,
        n_particles: int,
    ) -> np.ndarray:
        table = self._state_table(model, values, batch)
        if isinstance(prior, OneHotCategorical):
            return (prior.logits + table).logsumexp(1).cpu().numpy()[None]
        if not isinstance(prior, RecurrentCategorical):
            raise InputError(
                "To be scored, the states need a OneHotCategorical or recurrent prior."
            )
        return particle_filter.filter_batch(prior, smoothing.every_state(table), n_particles)


def _draw(marginals: dict[str, Distribution]) -> Values:
    return {name: q.sample() for name, q in marginals.items()}


def _is_alone(time_course: Tensor, state: int) -> bool:
    """Whether this state has weight one throughout, and the others none."""
    wanted = torch.eye(time_course.shape[1]).to(time_course)[state]
    return bool((time_course - wanted).abs().max() < 1e-3)


def _first_sample_moments(distribution: Distribution) -> Moments:
    """The mean and covariance of the first row of a distribution over (time, channel) samples."""
    base = stock.unwrap(distribution)
    rows = base if base.event_shape else torch.distributions.Independent(base, 1)
    means, covariances = stock.state_moments(rows)
    return means[0], covariances[0]


def _importance_sample(
    model: LatentModel,
    values: Values,
    batch: Batch,
    prior: Distribution,
    guide: Normal,
    n_particles: int,
) -> np.ndarray:
    """With a prior that is independent over time, each sample's integral stands alone."""
    name, n_samples = model.site_roles.latent_sequences[0], batch.n_samples

    def log_weight(latent: Tensor) -> Tensor:
        log_p = prior.log_prob(latent).reshape(n_samples, -1).sum(1)
        log_q = guide.log_prob(latent).sum(1)
        density = _per_sample(model, batch, values | {name: latent})
        return density + log_p - torch.logaddexp(log_p, log_q)

    each = n_particles // particle_filter.N_SMALL
    small = batch.data.mean.new_full((particle_filter.N_SMALL, n_samples), -math.inf)
    for i in range(each * particle_filter.N_SMALL):
        pair = torch.logaddexp(log_weight(prior.sample().float()), log_weight(guide.sample()))
        small[i // each] = torch.logaddexp(small[i // each], pair - math.log(each))
    main = small.logsumexp(0, keepdim=True) - math.log(particle_filter.N_SMALL)
    return torch.cat([main, small]).cpu().numpy()
