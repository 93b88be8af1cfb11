"""Whether to trust a posterior, in plain words."""

from dataclasses import dataclass, replace

import numpy as np

from bayesmoe.arrays import Array


@dataclass(frozen=True)
class Mixing:
    """The worst R̂ and effective sample size among some quantities, and where the R̂ is."""

    r_hat: float
    ess: float
    worst: str

    @classmethod
    def of(cls, draws: Array, names: list[str]) -> "Mixing | None":
        """For draws (chains, draws, quantities). Those that never vary are left out."""
        varies = np.isfinite(draws).all((0, 1))
        varies[varies] = np.ptp(draws[..., varies], (0, 1)) > 1e-12 * np.abs(draws[0, 0, varies])
        if not varies.any():
            return None
        r_hat, ess = convergence(draws[..., varies])
        r_hat = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)
        worst = np.array(names)[varies][r_hat.argmax()]
        return cls(float(r_hat.max()), float(np.nan_to_num(ess).min()), str(worst))

    def __str__(self) -> str:
        return f"R-hat at most {self.r_hat:.3f}, effective sample size at least {self.ess:,.0f}"


@np.errstate(all="ignore")
def convergence(draws: Array) -> tuple[Array, Array]:
    """ArviZ's rank R̂ and bulk ESS, for draws (chains, draws, quantities)."""
    from arviz_stats.base import array_stats

    chains, length, quantities = draws.shape
    if length < 8:
        return np.full(quantities, np.nan), np.full(quantities, np.nan)
    if chains == 1:  # R̂ compares chains, so compare the halves
        draws = draws[0, : length // 2 * 2].reshape(2, length // 2, quantities)
    values = np.moveaxis(draws, -1, 0)
    return array_stats.rhat(values), array_stats.ess(values)


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Print it for the verdict.

    Attributes:
        method: `"nuts"`, `"laplace"`, `"bootstrap"`, `"prior"`, `"pymc"`, `"pair"` or `"stack"`.
        parameters, premiums: How well the chains mixed, with `r_hat` and `ess`.
        divergences: The share of NUTS transitions that diverged.
        pareto_k: For Laplace draws, the tail of their importance ratios.
        overlap: For Laplace draws, the share that stay effective once weighted by those ratios.
        faults: Anything else that stands against the draws.
        notes: What else to know.
        unchecked: Why there is no evidence either way, if there is none.
    """

    method: str
    parameters: Mixing | None = None
    premiums: Mixing | None = None
    divergences: float = 0.0
    pareto_k: float | None = None
    overlap: float | None = None
    faults: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    unchecked: str | None = None

    @classmethod
    def of_parts(cls, parts: dict[str, "Diagnostics"]) -> "Diagnostics":
        """The verdict on results that a forecast multiplies, by name."""
        named = [
            (name, own, replace(own, unchecked=None).premium_problems)
            for name, own in parts.items()
        ]
        mixings = [own.parameters for own in parts.values() if own.parameters]
        unsettled = [
            own.parameters
            for own in parts.values()
            if len(own.problems) > len(own.premium_problems)
        ]
        return cls(
            "pair",
            next(iter(unsettled or mixings), None),
            faults=tuple(
                f"{name}: {problem}" for name, _, problems in named for problem in problems
            ),
            notes=tuple(f"{name}: {line}" for name, own, _ in named for line in own._evidence),
            unchecked=next(filter(None, (own.unchecked for own in parts.values())), None),
        )

    @property
    def _evidence(self) -> list[str]:
        if self.method == "nuts":
            return [f"Divergent transitions: {self.divergences:.1%}."]
        k = "" if self.pareto_k is None else f"Pareto k {self.pareto_k:.2f}, "
        return [] if self.overlap is None else [f"Laplace draws: {k}overlap {self.overlap:.0%}."]

    @property
    def premium_problems(self) -> list[str]:
        """Reasons not to trust the premiums' intervals."""
        problems = [*self.faults, *filter(None, [self.unchecked])]
        if self.premiums and (self.premiums.r_hat > 1.01 or self.premiums.ess < 400):
            problems.append(
                f"The premiums have not settled ({self.premiums}; wanted 1.01 and 400). "
                "Sample with more draws."
            )
        if self.divergences >= 0.01:
            problems.append(
                f"{self.divergences:.1%} of transitions diverged, so the sampler may miss part of "
                "the posterior. Raise target_accept, tighten the priors, or use fewer classes."
            )
        # Ratios that barely vary leave nothing for their tail to spoil.
        overlap = 1.0 if self.overlap is None else self.overlap
        if overlap < 0.2 or ((self.pareto_k or 0) > 0.7 and overlap < 0.8):
            problems.append(
                "The posterior is far from normal (wanted a Pareto k under 0.7 and an overlap over "
                "20%), so the Laplace intervals are rough. Use method='nuts'."
            )
        return problems

    @property
    def problems(self) -> list[str]:
        """Reasons not to trust the premiums or the parameters."""
        mixing = self.parameters
        if not mixing or (mixing.r_hat <= 1.05 and mixing.ess >= 100):
            return self.premium_problems
        return [
            *self.premium_problems,
            f"The parameters have not settled ({mixing}; wanted 1.05 and 100; worst: "
            f"{mixing.worst}). The data may not tell the classes apart: use fewer, or more draws.",
        ]

    @property
    def trust_premiums(self) -> bool:
        """Whether premiums and their intervals can be relied on."""
        return not self.premium_problems

    @property
    def trust_parameters(self) -> bool:
        """Whether per-class summaries can be relied on too."""
        return not self.problems

    def __repr__(self) -> str:
        verdicts = (
            ("Premiums", self.trust_premiums, self.premiums),
            ("Parameters", self.trust_parameters, self.parameters),
        )
        only_unchecked = self.unchecked and len(self.problems) == 1
        doubt = "not checked" if only_unchecked else "do not trust them yet"
        lines = [
            f"{what}: {'can be trusted' if good else doubt}" + (f" ({mixing})." if mixing else ".")
            for what, good, mixing in verdicts
        ]
        return "\n".join([*lines, *self._evidence, *self.problems, *self.notes])
