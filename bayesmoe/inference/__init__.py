"""Finding the mode of the posterior, and drawing from it.

What is maximised is an `objective`, in `coordinates` that straighten it.

Starts: `initial` has the choices of `init`. They rest on the `search`, which proposes `partitions`
of the rows among the classes, and turns each into one of the `starts`.

Modes: `fitting` runs the `race` of the starts, by `ecm`, `bfgs` and moves on whole-number `shapes`.
`modes` tells the results apart, and `runaway` finds estimates that are infinite. Where terms learn
their shape, `learning` takes over, with the Laplace `evidence` and a `root` of the covariance.

Draws: `whitening` and `pooling` make the posterior close to a standard normal, for `nuts`, or for
`laplace` with its `variational` fit. `sampling` holds the draws, `diagnostics` judges them, and
`psis` reweights them to leave a row out.
"""
