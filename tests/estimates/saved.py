"""Writes the files of a new format version: `python -m tests.estimates.saved FOLDER`.

Never run it over the folder of a released version. Those files stand for what users have saved.
"""

import json
import sys
from pathlib import Path

import bayesmoe as bm
from tests import review_books as review
from tests.books import FAMILIES, family_book, policies_and_claims, quietly


def results():
    """(name, result, rows, response)."""
    for family, (model, _, response) in FAMILIES.items():
        data = family_book(family, 300)[1]
        fit = model.fit(data, seed=0)
        yield family, (drawn := quietly(fit.sample, 15, 100, 2, seed=0)), data, response
        if family == "lrmoe":
            other = quietly(
                model.replace(gate="center(age)").fit(data, seed=0).sample, 15, 100, 2, seed=0
            )
            yield "fit", fit, data, response
            yield "stack", bm.stack([drawn, other]), data, response
    policies, claims = policies_and_claims(2000)
    terms = "s(Age) + mo(Power) + (1 | Fuel/Region) + ti(Age, Power) + offset(log(Years))"
    pair = bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Poisson(terms)}), bm.LRMoE({"Paid": bm.Gamma()})
    )
    fit = pair.fit(policies, claims, "PolicyID")
    rows = fit.join(policies, claims).query("n < 2")
    yield "pair", quietly(fit.sample, 10, chains=1, method="laplace", seed=0), rows, None
    auto = bm.AutoModel("Age, Fuel, Region", amount="Paid", exposure="Years", threshold=2000)
    fit = auto.fit(policies, claims, "PolicyID", seed=0)
    rows = fit.join(policies, claims).query("Claims < 2")
    yield "auto", quietly(fit.sample, 10, chains=1, method="laplace", seed=0), rows, None
    drawn = quietly(review.fitted().sample, 10, chains=1, method="laplace", seed=0)
    rows = review.renewals().assign(Claims=0, Paid=0.0)
    yield "perils", drawn.at({"Year": 2027}).averaged("Channel"), rows, None


def scored(result):
    """What gives the density of rows without their claims: a result, or one of its perils."""
    return result.parts["Damage"] if isinstance(result.model, bm.Perils) else result


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for name, result, data, response in results():
        result.save(folder / f"{name}.nc")
        expected[name] = {
            "response": response,
            "rows": data.head(3).to_dict("list"),
            "premiums": result.premium(data.head(3), response).to_dict("list"),
            "log_density": scored(result).log_density(data.head(3)).tolist(),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
