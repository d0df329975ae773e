"""The weighting and resampling step of a particle filter."""

import numpy as np
from numba import njit


@njit(nogil=True, cache=True, error_model="numpy")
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
            first, last = edges[f] * n_children, edges[f + 1] * n_children
            top, total, root_total = -np.inf, 0.0, 0.0
            for c in range(first, last):
                parent = c // n_children
                roots[c] = log_weights[s, parent] + log_children[s, parent, c % n_children]
                top = max(top, roots[c])
            for c in range(first, last):
                roots[c] = np.exp(max(roots[c] - top, -600) / 2)
                total, root_total = total + roots[c] ** 2, root_total + roots[c]
            increments[s, f] = top + np.log(total)
            spacing = root_total / (edges[f + 1] - edges[f])
            c, reached = first, roots[first]
            for p in range(edges[f], edges[f + 1]):
                while reached < (p - edges[f] + uniforms[s, f]) * spacing and c < last - 1:
                    c += 1
                    reached += roots[c]
                chosen[s, p] = s * n_particles * n_children + c
                log_weights[s, p] = np.log(roots[c] * spacing / total)
    return increments, chosen.ravel()
