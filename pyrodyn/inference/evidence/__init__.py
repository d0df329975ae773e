"""The log marginal likelihood, by bridge sampling between Gibbs chains and proposals fitted to them."""
