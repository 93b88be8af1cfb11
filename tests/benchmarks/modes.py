"""Whether every seed finds the best mode."""

import bayesmoe as bm
from tests.benchmarks.defaults import BOOKS, read_rda
from tests.benchmarks.measuring import benchmark, timed
from tests.studies import french, french_model

SEEDS = range(5)


def _joined(book, key):
    policies, claims = BOOKS[book][0]()
    return claims.merge(policies, on=key, suffixes=("", " of the policy"))


#: For each file of claims: a row per claim with its covariates, its amount, and a gate.
CLAIMS = {
    "freMTPL": (french, "ClaimAmount", "CarAge + DriverAge + Gas + Region"),
    "freMTPL2": (
        lambda: _joined("freMTPL2", "IDpol"),
        "ClaimAmount",
        "DrivAge + VehAge + BonusMalus + VehGas + Area",
    ),
    "fremotor1": (
        lambda: _joined("fremotor1", ["IDpol", "Year"]),
        "Payment",
        "DrivAge + VehAge + BonusMalus + VehGas",
    ),
    "pg17": (
        lambda: _joined("pg17", ["id_client", "id_vehicle"]),
        "claim_amount",
        "drv_age1 + vh_age + pol_coverage + vh_fuel",
    ),
    "Wisconsin": (
        lambda: _joined("Wisconsin", ["PolicyNum", "Year"]),
        "Claim",
        "log(BCcov) + log(Deduct) + Type",
    ),
    "ausprivauto0405": (
        lambda: read_rda("ausprivauto0405"),
        "ClaimAmount",
        "VehValue + VehAge + Gender + DrivAge",
    ),
    "lossalaefull": (lambda: read_rda("lossalaefull"), "Loss", "log(ALAE)"),
}


def _spread(model, data):
    fits, seconds = zip(*(timed(model.fit, data, seed=seed) for seed in SEEDS))
    objectives = [fit.history.iloc[-1] for fit in fits]
    logliks = [fit.loglik for fit in fits]
    return (
        f"the worst is {max(objectives) - min(objectives):.1f} short; log-likelihood "
        f"{min(logliks):,.1f} to {max(logliks):,.1f}; {max(seconds):.1f} s at most"
    )


@benchmark
def best_modes():
    for classes, best in ((3, -189_801), (4, -189_398)):
        measured = _spread(french_model(classes), french())
        yield f"French fit with {classes} classes, seeds 0 to 4", measured, f"within 2 of {best:,}"


@benchmark
def claim_size_modes():
    for name, (table, amount, gate) in CLAIMS.items():
        claims = table().query(f"{amount} > 0")
        model = bm.LRMoE({amount: bm.LogNormal()}, gate, 3)
        yield f"Three lognormal classes of {name}, seeds 0 to 4", _spread(model, claims), "within 2"
