"""Public insurance data from the CASdatasets R package.

Files are downloaded once, checked against their SHA-256, and cached. `BAYESMOE_DATA` names a folder
that holds them already, `BAYESMOE_CACHE` moves the cache, and `BAYESMOE_MIRROR` names another
address to download from.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

from bayesmoe.data.datasets.simulated import review_tables, simulated_motor, simulated_tables
from bayesmoe.data.files.atomic import atomically
from bayesmoe.errors import DataError, ignoring, require_choice
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.progress import progress

# The cleaning and the split of Wüthrich and Merz (2023).
_MOST_CLAIMS = 5  # a policy with more is taken for an error
_LEARNING_SHARE = 0.9
_SEED = 500
# R scrambles a seed by this congruential generator, and then fills the Mersenne Twister from it.
_MULTIPLIER, _SCRAMBLES, _STATE_WORDS = 69069, 51, 624

_SOURCE = "https://raw.githubusercontent.com/dutangc/CASdatasets"
_OLDER = f"{_SOURCE}/9aa07b9d7f07c6d877674decc95503bf1f0fd8c5/pkg/data"
_NEWER = f"{_SOURCE}/dbac69aca3dc8dc872a744e20b94c60c06cbd440/data"
#: The SHA-256 of each file, by its name without `.rda`.
_CHECKSUMS = {
    "freMTPLfreq": "a74a62c70927d74e7f936ae800acff43ce124ec14d81e2d3089d231d1de10983",
    "freMTPLsev": "3536708379f5b97dc6e05ae78f048b689179da5789f09774b1ddffc20b1c83d9",
    "freMTPL2freq": "c25f669e9ba6b639899fccace84a9e81e923bce0ddcc3d5ef79728bf889a6802",
    "freMTPL2sev": "b83844e069893e3e9e96e4617a50da4537d674bd03b2a53d77696ce859e49401",
    "fremotor1freq0304a": "825e25ec56b5abbd5b408484aa01b23dceab68fda830e499e57b62ac9fa2a3c4",
    "fremotor1prem0304a": "01fc33a08b250e8dfcbb8e4caf146142b9cb869ed038ec94b83535e7610e245e",
    "pg17trainpol": "7b0010b021215cf48cdeeccf1f10d44d2d9f9e4f5b60b28d3704cbf1af373a7b",
    "pg17trainclaim": "2eba91dc2243339e5e8fe1c20e36c76d0c8a9c169bb49ce8e4e7ef77c48e492a",
    "ausprivauto0405": "c8aeabd0b75e16a2b9a7452cfb3e8e2b3ec36a27171d35c2862bc8278777461c",
    "lossalaefull": "73d782344a4d3264eedeaa6590fcfdac60c888f116f6f4964f7c9932cd2a9a1b",
}
_REGION_NAMES = {
    "R11": "Ile-de-France",
    "R23": "Haute-Normandie",
    "R24": "Centre",
    "R25": "Basse-Normandie",
    "R31": "Nord-Pas-de-Calais",
    "R52": "Pays-de-la-Loire",
    "R53": "Bretagne",
    "R54": "Poitou-Charentes",
    "R72": "Aquitaine",
    "R74": "Limousin",
}


def _french_motor2_split(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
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
    key = np.array(words[_SCRAMBLES:], np.uint32)
    generator.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": _STATE_WORDS}}
    return generator.random_raw(count) / 2**32


def _left_by_sample(size: int, count: int) -> Array:
    """A mask of the rows that `sample(size, count)` does not draw, in R before version 3.6."""
    urn = list(range(size))
    for uniform in _uniforms_of_r(count).tolist():
        urn[int(len(urn) * uniform)] = urn[-1]
        urn.pop()
    return np.isin(np.arange(size), urn)


def _named_regions(policies: pd.DataFrame) -> pd.DataFrame:
    """The French policies with their regions' names in place of codes, and integer keys."""
    regions = policies["Region"].astype(str).replace(_REGION_NAMES).astype("category")
    return policies.assign(Region=regions, PolicyID=policies["PolicyID"].astype("int32"))


def _french_motor(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
    """As in Tseung et al.: a row per claim, or one with amount 0, less a few outliers."""
    joined = _named_regions(policies).merge(claims, "left", "PolicyID")
    joined["ClaimAmount"] = joined["ClaimAmount"].astype(float).fillna(0.0)
    return joined.query("CarAge <= 30 and DriverAge <= 98 and Exposure <= 1 and ClaimAmount <= 1e5")


def _french_motor2(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
    """A row per policy, with the total of its claims as `ClaimAmount`."""
    totals = claims.groupby(claims["IDpol"].astype("int64"))["ClaimAmount"].sum()
    policies = policies.astype({"IDpol": "int64"})
    return policies.assign(ClaimAmount=policies["IDpol"].map(totals).fillna(0.0))


def _french_coverages(counts: pd.DataFrame, policies: pd.DataFrame) -> pd.DataFrame:
    """A row per policy and year, with its counts of claims under each coverage."""
    counts = counts.astype({"IDpol": str})
    policies = policies.astype({"IDpol": str})
    return counts.merge(policies, on=["IDpol", "Year"])


def _with_departments(policies: pd.DataFrame) -> pd.DataFrame:
    """The policies with their `department`: the first two characters of the commune's code."""
    departments = policies["pol_insee_code"].astype(str).str[:2]
    return policies.assign(department=departments.astype("category"))


@dataclass(frozen=True)
class _Recipe:
    """How a data set is made: `build` takes one table for each of the files `stems`."""

    stems: tuple[str, ...]
    build: Callable[..., pd.DataFrame] = pd.DataFrame


_DATASETS = {
    "simulated_motor": _Recipe((), simulated_motor),
    "simulated_policies": _Recipe((), lambda: simulated_tables()[0]),
    "simulated_claims": _Recipe((), lambda: simulated_tables()[1]),
    "review_policies": _Recipe((), lambda: review_tables()[0]),
    "review_claims": _Recipe((), lambda: review_tables()[1]),
    "french_motor": _Recipe(("freMTPLfreq", "freMTPLsev"), _french_motor),
    "french_motor_policies": _Recipe(("freMTPLfreq",), _named_regions),
    "french_motor_claims": _Recipe(("freMTPLsev",)),
    "french_motor2": _Recipe(("freMTPL2freq", "freMTPL2sev"), _french_motor2),
    "french_motor2_policies": _Recipe(("freMTPL2freq",)),
    "french_motor2_claims": _Recipe(("freMTPL2sev",)),
    "french_motor2_split": _Recipe(("freMTPL2freq", "freMTPL2sev"), _french_motor2_split),
    "french_coverages": _Recipe(("fremotor1freq0304a", "fremotor1prem0304a"), _french_coverages),
    "pricing_game_policies": _Recipe(("pg17trainpol",), _with_departments),
    "pricing_game_claims": _Recipe(("pg17trainclaim",)),
    "australian_motor": _Recipe(("ausprivauto0405",)),
    "liability_losses": _Recipe(("lossalaefull",)),
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_DATASETS)


def _cache_folder() -> Path:
    return Path(os.environ.get("BAYESMOE_CACHE") or pooch.os_cache("bayesmoe"))


def _url(stem: str) -> str:
    source = _OLDER if "MTPL" in stem else _NEWER
    return f"{os.environ.get('BAYESMOE_MIRROR') or source}/{stem}.rda"


def _download(path: Path, advice: str) -> None:
    """Download and check the file that belongs at `path`. An error ends with `advice`."""
    try:
        pooch.retrieve(_url(path.stem), _CHECKSUMS[path.stem], path.name, path.parent)
    except OSError:
        raise DataError(f"Cannot download {path.name}. {advice}") from None
    except ValueError as error:  # pooch raises this one for an address that it cannot use, too
        problem = "has the wrong SHA-256" if "hash" in str(error) else "has no usable address"
        raise DataError(f"The download of {path.name} {problem}. {advice}") from None


def _fetch(stems: tuple[str, ...]) -> list[Path]:
    """The paths of these files, checked. They are downloaded unless the user names their folder."""
    users_folder = os.environ.get("BAYESMOE_DATA")
    folder = Path(users_folder or _cache_folder())
    paths = [folder / f"{stem}.rda" for stem in stems]
    urls = " and ".join(map(_url, stems))
    advice = f"Download {urls} into {folder}, or into any folder that BAYESMOE_DATA names."
    for path in paths:
        if path.is_file() and pooch.file_hash(str(path)) == _CHECKSUMS[path.stem]:
            continue
        if users_folder:
            problem = "has the wrong SHA-256" if path.exists() else "does not exist"
            raise DataError(f"{path} {problem}. {advice}")
        _download(path, advice)
    return paths


def _read_rda(path: Path) -> pd.DataFrame:
    """The one table in an R data file, with unordered categories and NumPy's types of number."""
    import rdata

    with ignoring():
        (frame,) = rdata.read_rda(path, default_encoding="latin1").values()
    frame.columns = [str(name) for name in frame.columns]
    for name, values in frame.items():
        if values.dtype == "category":
            frame[name] = values.cat.rename_categories(str).cat.as_unordered()
        elif values.dtype == "Int32":
            frame[name] = values.astype("float64" if values.hasnans else "int32")
    return frame


def load(name: str) -> pd.DataFrame:
    """A public data set, by one of `names()`. The manual's page on data describes each."""
    require_choice("data set", name, _DATASETS)
    recipe = _DATASETS[name]
    if not recipe.stems:
        return recipe.build()
    paths = _fetch(recipe.stems)
    checksum = _CHECKSUMS[recipe.stems[0]]
    cached = _cache_folder() / f"{name}-{checksum[:8]}-1.parquet"
    with suppress(OSError, ValueError):  # if it is absent or damaged, it is made again
        return pd.read_parquet(cached, page_checksum_verification=True)
    cached.parent.mkdir(parents=True, exist_ok=True)
    with progress(f"Reading {name} for the first time"), atomically(cached) as partial:
        frame = recipe.build(*map(_read_rda, paths))
        frame.reset_index(drop=True).to_parquet(partial, write_page_checksum=True)
    return pd.read_parquet(cached)
