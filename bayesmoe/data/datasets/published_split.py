"""freMTPL2 as Wüthrich and Merz (2023) clean and split it, on which many models are scored."""

import numpy as np
import pandas as pd

from bayesmoe.numerics.arrays import Array

_MOST_CLAIMS = 5  # a policy with more is taken for an error
_LEARNING_SHARE = 0.9
_SEED = 500
# R scrambles a seed by this congruential generator, and then fills the Mersenne Twister from it.
_MULTIPLIER, _SCRAMBLES, _STATE_WORDS = 69069, 51, 624


def french_motor2_split(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
    """The policies with their counts taken from the claims, and `Test` for those held out."""
    book = policies.sort_values("IDpol", kind="stable")
    book["Exposure"] = book["Exposure"].clip(upper=1)
    book["ClaimNb"] = book["IDpol"].map(claims["IDpol"].value_counts()).fillna(0).astype(int)
    book["VehGas"] = book["VehGas"].astype("category")
    book = book[book["ClaimNb"] <= _MOST_CLAIMS]
    return book.assign(Test=_left_by_sample(len(book), round(_LEARNING_SHARE * len(book))))


def _uniforms_of_r(count: int) -> Array:
    """What `runif` gives after `set.seed(_SEED)`."""
    word = _SEED
    words = []
    for _ in range(_SCRAMBLES + _STATE_WORDS):
        word = (_MULTIPLIER * word + 1) % 2**32
        words.append(word)
    generator = np.random.MT19937()
    state = {"key": np.array(words[_SCRAMBLES:], np.uint32), "pos": _STATE_WORDS}
    generator.state = {"bit_generator": "MT19937", "state": state}
    return generator.random_raw(count) / 2**32


def _left_by_sample(size: int, count: int) -> Array:
    """A mask of the rows that `sample(size, count)` does not draw, in R before version 3.6."""
    urn = list(range(size))
    for uniform in _uniforms_of_r(count).tolist():
        urn[int(len(urn) * uniform)] = urn[-1]
        urn.pop()
    return np.isin(np.arange(size), urn)
