"""The weighting and resampling step of a particle filter."""

import numpy as np

from pyrodyn.kernels.compiling import cached


@cached()
def resample(
    log_children: np.ndarray, log_weights: np.ndarray, edges: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose each filter's next particles from among its particles' children.

    `log_children` is (sequence, particle, child). Filter f owns the particles from `edges[f]` to
    `edges[f + 1]`. Children are drawn systematically in proportion to the square root of their
    weight, which keeps unlikely ones alive, and the new `log_weights` make up the difference.
    Returns each filter's log-likelihood increment and the flat index of each chosen child.
    """
    n_sequences, n_particles, n_children = log_children.shape
    increments = np.empty((n_sequences, len(edges) - 1))
    chosen = np.empty((n_sequences, n_particles), np.int64)
    roots = np.empty(n_particles * n_children)
    for s in range(n_sequences):
        for f in range(len(edges) - 1):
            first, count = edges[f], edges[f + 1] - edges[f]
            size, top, total, root_total = count * n_children, -np.inf, 0.0, 0.0
            for c in range(size):  # by child, then parent: equal parents must not all choose alike
                parent = first + c % count
                roots[c] = log_weights[s, parent] + log_children[s, parent, c // count]
                top = max(top, roots[c])
            for c in range(size):
                roots[c] = np.exp(max(roots[c] - top, -600) / 2)
                total, root_total = total + roots[c] ** 2, root_total + roots[c]
            increments[s, f] = top + np.log(total)
            c, reached, spacing = 0, roots[0], root_total / count
            for p in range(count):
                while reached < (p + uniforms[s, f]) * spacing and c < size - 1:
                    c += 1
                    reached += roots[c]
                parent = s * n_particles + first + c % count
                chosen[s, first + p] = parent * n_children + c // count
                log_weights[s, first + p] = np.log(roots[c] * spacing / total)
    return increments, chosen.ravel()
