"""`Fit`, `Posterior` and `Stack`. Each holds a tree of estimates, and hands every verb on."""
