"""Finding the mode of the posterior, and drawing from it.

In `optimising`, `search` proposes starts, and `maximising` takes them to a mode of the `objective`
by ECM and BFGS. Where terms have scales to learn, `learning` goes on from that mode.

In `sampling`, `whitening` reparameterises the posterior to be close to a standard normal. `nuts` or
`laplace` draws from it, and `diagnostics` judges the draws.
"""
