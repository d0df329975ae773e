"""Training: natural gradients, ordinary gradients and NUTS, for any model. Private."""
