"""Updates of the people's maps and embeddings, from each person's statistics for each state.

None of these sites is conjugate. Each gets a Newton step towards its mode, and the Gaussian with the
curvature there. Everything is in whitened coordinates, with the symbols of `MappedGaussian`.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from pyrodyn.distributions import expected as e
from pyrodyn.distributions.conjugate import Normal
from pyrodyn.distributions.maps import newton
from pyrodyn.distributions.maps.gaussian import Whitening, apply, deviations, matrix_power
from pyrodyn.distributions.maps.newton import Curvature, ascended, log_volume
from pyrodyn.distributions.maps.prior import part_sizes, part_squares
from pyrodyn.distributions.supports import FramedMatrix

Placed = dict[str, tuple[Tensor, Tensor]]  # for each site, its mode and its posterior's frame

# The Gamma prior on the precision of a map's entries, and the precision of a mean's direction.
SHAPE, RATE = 0.5, 1e-5
MEAN_DIRECTION_PRECISION = 4.0
_CENTRING_ROUNDS, _MOST_BLURS = 4, 12
_SHRINKAGE = 3  # samples of the group's for each channel, in a person's first covariance


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _root(precision: Tensor) -> Tensor:
    return Normal(precision[..., 0], precision).root()


def _transport(source: Tensor, target: Tensor) -> Tensor:
    """The symmetric maps that take these covariances to the target. They stretch and do not turn."""
    root = matrix_power(target, 0.5)
    return root @ matrix_power(root @ source @ root, -0.5) @ root


@dataclass(frozen=True)
class Sums:
    """Weighted counts, sums of vectors and sums of their outer products."""

    count: Tensor
    first: Tensor
    second: Tensor

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.count + other.count, self.first + other.first, self.second + other.second)

    def mapped(self, matrix: Tensor) -> "Sums":
        """Those of the vectors times a matrix."""
        return Sums(self.count, apply(matrix, self.first), matrix @ self.second @ matrix.mT)

    def about(self, centre: Tensor) -> "Sums":
        """Those of the vectors less a centre."""
        first = self.first - self.count[..., None] * centre
        return Sums(
            self.count, first, self.second - _outer(first, centre) - _outer(centre, self.first)
        )


class MapUpdates:
    """The updates of `observations.Individual`, for its default priors on `sites`."""

    sites: ClassVar[tuple[str, ...]] = ("map", "embedding", "directions", "mean_directions")

    def __init__(self, whitening: Whitening, learn_mean: bool) -> None:
        self.whitening, self.learn_mean = whitening, learn_mean

    def _whitened(self, sums: Sums) -> Sums:
        return sums.about(self.whitening.origin).mapped(self.whitening.inverse_root)

    def first_values(self, people: Sums, target: tuple[Tensor, Tensor] | None) -> dict[str, Tensor]:
        """Maps that give all people the same mean and covariance, from sums of all their samples.

        `target` has those moments in the data's units. Without it, the maps average to the identity.
        """
        white, people = self.whitening, self._whitened(people)
        eye = torch.eye(people.first.shape[1]).to(people.first)
        offset = people.first / people.count.clamp(min=1)[:, None] * self.learn_mean
        scatter, added = people.about(offset).second, _SHRINKAGE * len(eye)
        gain = _diagonal(scatter).mean(1) / people.count.clamp(min=1)
        prior = added * gain.where(gain > 0, 1.0)[:, None, None] * eye
        covariances = (scatter + prior) / (people.count + added)[:, None, None]
        if target is None:
            common = eye
            for _ in range(_CENTRING_ROUNDS):
                undo = (maps := _transport(covariances, common)).mean(0).inverse()
                common = undo @ common @ undo
        else:
            maps = _transport(covariances, white.inverse_root @ target[1] @ white.inverse_root.mT)
            centre = apply(white.inverse_root, target[0] - white.origin)
            offset = offset - apply(maps.inverse(), centre) * self.learn_mean
        # The prior first lets the maps turn as much as they stretch.
        squares = part_squares(maps - eye)[:, 0].sum()
        precision = (2 * SHAPE + len(maps) * part_sizes(eye)[0]) / (2 * RATE + squares)
        return {
            "map": maps,
            "map_precision": precision.expand(2),
            "offset": offset,
            "offset_variance": offset.square().mean() + RATE,
        }

    def blurred(self, values: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
        """The states' precisions as they look through an uncertain map, ever less blurred.

        A newcomer's first map is only roughly right. Under the sharp states all their samples might
        go to the broadest one, and the map would then settle there.
        """
        white, precision = self.whitening, e.expect(values["precision"])
        covariance = white.inverse_root @ e.inverse(precision) @ white.inverse_root.mT
        power = _diagonal(covariance).sum(-1)
        if "mean" in values:
            power = power + apply(white.inverse_root, values["mean"] - white.origin).square().sum(
                -1
            )
        added = power * e.expect(values["map_precision"]).reciprocal().mean()
        narrowest = torch.linalg.eigvalsh(covariance)[:, 0]
        for _ in range(_MOST_BLURS):
            if (added < narrowest / 2).all():
                return
            wider = covariance + added[:, None, None] * torch.eye(len(white.root)).to(added)
            yield {"precision": e.inverse(white.root @ wider @ white.root.mT)}
            added = added / 3

    def shared_samples(self, x: Tensor, person: int, values: Mapping[str, Tensor]) -> Tensor:
        """A person's (time, channel) samples after their map, in the data's units."""
        white = self.whitening
        centre = white.origin + white.root @ values["offset"][person]
        matrix = white.root @ values["map"][person] @ white.inverse_root
        return (white.origin + (x - centre) @ matrix.mT).to(x.dtype)

    def step(
        self,
        people: Sums,
        states: tuple[Tensor, Tensor],
        values: Mapping[str, Tensor],
        learnt: Collection[str],
    ) -> tuple[Placed, float]:
        """Update those of `sites` that are `learnt`, and give the priors' share of the curvature.

        That is what the posteriors' spread costs under the priors for which they were made.

        `people` are (person, state, ...) sums of the samples, and `states` the shared means and
        precisions. Of the other sites, `learnt` names those that follow under their default priors.
        """
        white, people = self.whitening, self._whitened(people)
        if "offset" in values:
            people = people.about(e.expect(values["offset"])[:, None])
        means = apply(white.inverse_root, states[0] - white.origin)
        problem = _Problem(people, means, white.root.mT @ states[1] @ white.root, values, learnt)
        if "embedding" in values:
            problem.update_deviations()
        problem.update_maps()
        # Any map that all the people share could be moved into the states, where it belongs.
        if "precision" in learnt and ("mean" in learnt or not self.learn_mean):
            problem.recentre()
        return {
            name: (problem.values[name], frame) for name, frame in problem.frames.items()
        }, problem.cost


class _Problem:
    """The expected log joint as a function of the sites, which the updates change in `values`."""

    def __init__(
        self,
        people: Sums,
        means: Tensor,
        precision: Tensor,
        values: Mapping[str, Tensor],
        learnt: Collection[str],
    ) -> None:
        self.people, self.means, self.precision, self.learnt = people, means, precision, learnt
        self.values = {name: e.expect(value).detach() for name, value in values.items()}
        self.frames: dict[str, Tensor] = {}
        self.cost = 0.0
        self.eye = torch.eye(means.shape[1]).to(means)
        self.count = people.count[..., None, None]

    def _bends(self, embedding: Tensor, directions: Tensor) -> Tensor:
        return self.eye + deviations(embedding, directions)

    def _own_means(self, embedding: Tensor | None) -> Tensor:
        if embedding is None or "mean_directions" not in self.values:
            return self.means
        return self.means + deviations(embedding, self.values["mean_directions"])

    def _own_precisions(self) -> Tensor:
        if "embedding" not in self.values:
            return self.precision
        bends = self._bends(self.values["embedding"], self.values["directions"])
        return bends.mT @ self.precision @ bends

    def _posterior(
        self, name: str, curvature: Curvature, departure: Tensor, slope: Tensor
    ) -> tuple[Tensor, FramedMatrix]:
        """The prior's precision, as the site `name` is about to have it, and the frame under that."""
        precision = self.values[name]
        if name in self.learnt:
            precision = curvature.likeliest_precision(precision, departure, slope, SHAPE, RATE)
        frame = curvature.posterior(precision)
        self.cost += float((frame.variance() * precision).sum()) / 2
        return precision, frame

    def update_maps(self) -> None:
        """W, given the rest. Each person is a problem of their own."""
        maps, precision, second = self.values["map"], self._own_precisions(), self.people.second
        pulls = apply(precision, self._own_means(self.values.get("embedding")))
        linear, count = _outer(pulls, self.people.first).sum(1), self.count.sum(1)

        def quadratic(matrix: Tensor) -> Tensor:
            return (precision @ (matrix[:, None] @ second)).sum(1)

        # In the singular vectors of W, the average state's Hessian couples nothing but the pairs.
        left, sizes, right = torch.linalg.svd(maps)
        right, inverse = right.mT, maps.inverse().mT
        turned = left.mT[:, None] @ precision @ left[:, None]
        scatter = right.mT[:, None] @ second @ right[:, None]
        own = _diagonal(turned).mT @ _diagonal(scatter)
        cross = (
            (turned * scatter).sum(1) - _diagonal(own).diag_embed() + count / _outer(sizes, sizes)
        )
        curvature = Curvature.of(left, right, own.clamp(min=0), cross)

        slope = count * inverse - quadratic(maps) + linear
        prior, frame = self._posterior("map_precision", curvature, maps - self.eye, slope)

        def bend(step: Tensor) -> Tensor:
            of_volume = count * inverse @ step.mT @ inverse
            return quadratic(step) + of_volume + newton.prior_pull(prior, step)

        def height(matrix: Tensor) -> Tensor:
            fit = (matrix * (linear - quadratic(matrix) / 2)).sum((1, 2))
            fit = fit + count[:, 0, 0] * log_volume(matrix)
            return fit - newton.prior_cost(prior, matrix - self.eye)

        step = newton.newton_step(slope - newton.prior_pull(prior, maps - self.eye), bend, frame)
        self.values["map"], self.frames["map"] = ascended(maps, step, height), frame.frame

    def update_deviations(self) -> None:
        """The directions, if they are learnt, and then the embeddings."""
        mapped = self.people.mapped(self.values["map"][:, None])
        if "directions" in self.learnt:
            if not self.values["directions"].any():  # a saddle point
                self.values["embedding"] = self._first_embedding(mapped.about(self.means))
            self._update_directions(mapped.about(self._own_means(self.values["embedding"])).second)
        if "mean_directions" in self.learnt:
            self._update_mean_directions(mapped.about(self.means))
        self._update_embedding(mapped)

    def _first_embedding(self, residuals: Sums) -> Tensor:
        """The leading principal components of the people's departures from each state."""
        white = residuals.mapped(torch.linalg.cholesky(self.precision).mT)
        count = self.count + len(self.eye)
        values, vectors = torch.linalg.eigh((white.second + len(self.eye) * self.eye) / count)
        logs = (vectors * values.log()[..., None, :]) @ vectors.mT
        features = torch.cat([logs, 2 * white.first[..., None] / count], -1)
        if "mean_directions" not in self.values:
            features = logs
        features = (features * (count / count.sum(1, keepdim=True)).sqrt()).flatten(1)
        features = features - features.mean(0)
        n_people, size = self.values["embedding"].shape
        leading = torch.linalg.eigh(features @ features.T)[1].flip(1)[:, : min(size, n_people - 1)]
        return torch.nn.functional.pad(leading, (0, size - leading.shape[1])) * n_people**0.5

    def _heights(self, bends: Tensor, scatter: Tensor) -> Tensor:
        """(person, state) log likelihoods, up to what does not depend on T or on the means."""
        misfit = (self.precision @ bends * (bends @ scatter)).sum((-2, -1))
        return self.people.count * log_volume(bends) - misfit / 2

    def _update_directions(self, scatter: Tensor) -> None:
        """Each state is a problem of its own."""
        embedding, directions = self.values["embedding"], self.values["directions"]
        bends = self._bends(embedding, directions)
        inverse = bends.inverse().mT

        def gathered(by_person: Tensor) -> Tensor:
            return torch.einsum("pj,pk...->kj...", embedding, by_person)

        sizes, basis = torch.linalg.eigh(self.precision)
        spreads = (basis * (scatter @ basis)).sum(-2)
        stretches = (basis * (inverse @ basis)).sum(-2)
        own = _outer(sizes[:, None], torch.einsum("pj,pkc->kjc", embedding**2, spreads))
        cross = torch.einsum(
            "pj,pkab->kjab", embedding**2, self.count * _outer(stretches, stretches)
        )
        curvature = Curvature.of(basis[:, None], basis[:, None], own.clamp(min=0), cross)

        slope = gathered(self.count * inverse - self.precision @ bends @ scatter)
        prior, frame = self._posterior("direction_precision", curvature, directions, slope)

        def bend(step: Tensor) -> Tensor:
            change = deviations(embedding, step)
            bent = self.precision @ change @ scatter + self.count * inverse @ change.mT @ inverse
            return gathered(bent) + newton.prior_pull(prior, step)

        def height(matrices: Tensor) -> Tensor:
            fit = self._heights(self._bends(embedding, matrices), scatter).sum(0)
            return fit - newton.prior_cost(prior, matrices).sum(1)

        step = newton.newton_step(slope - newton.prior_pull(prior, directions), bend, frame)
        self.values["directions"] = ascended(directions, step, height)
        self.frames["directions"] = frame.frame

    def _update_mean_directions(self, residuals: Sums) -> None:
        """A weighted regression of each state's residuals on the embeddings."""
        embedding, precision = self.values["embedding"], self._own_precisions()
        shape = self.values["mean_directions"].shape
        pairs = _outer(embedding, embedding)
        gram = torch.einsum("pij,pkab->kiajb", pairs, self.count * precision)
        pull = torch.einsum("pj,pka->kja", embedding, apply(precision, residuals.first)).flatten(1)
        prior = MEAN_DIRECTION_PRECISION * torch.eye(pull.shape[1]).to(pull)
        solved = torch.linalg.solve(gram.reshape(len(pull), *prior.shape) + prior, pull)
        self.values["mean_directions"] = solved.reshape(shape)
        own = torch.einsum("kjajb->kjab", gram) + MEAN_DIRECTION_PRECISION * self.eye
        self.frames["mean_directions"] = _root(own)

    def _update_embedding(self, mapped: Sums) -> None:
        """A step of Fisher scoring for each person."""
        embedding, directions = self.values["embedding"], self.values["directions"]
        bends, residuals = (
            self._bends(embedding, directions),
            mapped.about(self._own_means(embedding)),
        )
        inverse = bends.inverse()
        by_bend = self.count * inverse.mT - self.precision @ bends @ residuals.second
        slope = torch.einsum("pkab,kjab->pj", by_bend, directions) - embedding
        information = torch.eye(embedding.shape[1]).to(embedding).repeat(len(embedding), 1, 1)
        for k, factor in enumerate(torch.linalg.cholesky(self.precision)):
            # How each coordinate changes the whitened residuals' covariance.
            change = (factor.mT @ directions[k]) @ (inverse[:, k] @ factor.inverse().mT)[:, None]
            change = (change + change.mT).flatten(2)
            information += self.count[:, k] * change @ change.mT / 2
        if (shifts := self.values.get("mean_directions")) is not None:
            pulls = shifts @ self._own_precisions()
            slope += torch.einsum("pkja,pka->pj", pulls, residuals.first)
            information += (self.count * pulls @ shifts.mT).sum(1)

        def height(points: Tensor) -> Tensor:
            scatter = mapped.about(self._own_means(points)).second
            fit = self._heights(self._bends(points, directions), scatter).sum(1)
            return fit - points.square().sum(1) / 2

        step = torch.linalg.solve(information, slope)
        self.values["embedding"] = ascended(embedding, step, height)
        self.frames["embedding"] = _root(information)

    def recentre(self) -> None:
        """Make the mean map the identity, and the embeddings standard. The states then follow."""
        values, common = self.values, self.values["map"].mean(0)
        undo = torch.linalg.pinv(common)
        maps = torch.stack([values["map"], undo @ values["map"]])
        before, after = newton.prior_cost(values["map_precision"], maps - self.eye).sum(1)
        # The likelihood does not change. The posterior's volume does, along with the prior's cost.
        if after - maps[0, :, 0].numel() * log_volume(undo) < before:
            values["map"] = maps[1]
            self.frames["map"][:, 2:] *= (log_volume(undo) / len(undo)).exp()  # its two scales
        else:
            undo = common = self.eye
        if "directions" not in self.learnt:
            return
        centre, root = values["embedding"].mean(0), self.frames["embedding"]
        embedding = values["embedding"] - centre
        typical = self._bends(centre[None], values["directions"])[0]
        directions = undo @ torch.linalg.solve(typical[:, None], values["directions"]) @ common
        spread = matrix_power((_outer(embedding, embedding) + root @ root.mT).mean(0), 0.5)
        # The first direction is the one that moves the states most.
        moves = spread @ directions.transpose(0, 1).flatten(1)
        axes = torch.linalg.eigh(moves @ moves.T)[1].flip(1)
        change = spread @ (axes * _diagonal(axes).sign().where(_diagonal(axes) != 0, 1.0))
        values["embedding"] = embedding @ change.inverse().T
        root = change.inverse() @ root
        self.frames["embedding"] = _root(e.inverse(root @ root.mT))
        values["directions"] = torch.einsum("ji,kjab->kiab", change, directions)
        if "mean_directions" in values:
            values["mean_directions"] = change.T @ values["mean_directions"] @ undo.T
