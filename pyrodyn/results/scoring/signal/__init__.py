"""The signal score: the density of each sample before embedding and PCA, given its past.

It has three stages. `innovations` removes what one autoregression predicts, in the same way for
every fit. `states` learns how each of a fit's states changes what is left. `forward` sums over the
states under the fit's own dynamics. docs/comparing.md gives the reasons.
"""
