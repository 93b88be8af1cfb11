"""Whether to trust a posterior, in plain words."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmoe.numerics.arrays import Array

# Premiums are held to the usual advice on R̂ and effective sample size (Vehtari et al. 2021), and
# parameters to a looser one.
_PREMIUM_R_HAT, _PREMIUM_ESS = 1.01, 400
_PARAMETER_R_HAT, _PARAMETER_ESS = 1.05, 100
_MOST_DIVERGENCES = 0.01  # as a share of the transitions, so that a stray one is no fault
_MOST_PARETO_K = 0.7  # past which importance sampling is unreliable (Vehtari et al. 2024)
_LEAST_OVERLAP = 0.2  # under which five Laplace draws are worth less than one exact draw
_AMPLE_OVERLAP = 0.8  # ratios that barely vary leave nothing for their tail to spoil
_SHORTEST_CHAIN = 8  # draws: ArviZ needs four, and a lone chain is cut in two


@dataclass(frozen=True)
class Mixing:
    """The worst R̂ and effective sample size among some quantities, and where the R̂ is."""

    r_hat: float
    ess: float
    worst: str

    @classmethod
    def of(cls, draws: Array, names: list[str]) -> "Mixing | None":
        """For draws (chains, draws, quantities), of the quantities that are finite and vary."""
        finite = np.isfinite(draws).all((0, 1))
        varies = np.zeros_like(finite)
        rounding = 1e-12 * np.abs(draws[0, 0, finite])
        varies[finite] = np.ptp(draws[..., finite], (0, 1)) > rounding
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
    """ArviZ's rank R̂ and bulk ESS of each quantity, for draws (chains, draws, quantities)."""
    from arviz_stats.base import array_stats

    chains, length, quantities = draws.shape
    if length < _SHORTEST_CHAIN:
        return np.full(quantities, np.nan), np.full(quantities, np.nan)
    if chains == 1:  # R̂ compares chains, so compare the halves
        half = length // 2
        draws = draws[0, : 2 * half].reshape(2, half, quantities)
    by_quantity = np.moveaxis(draws, -1, 0)
    return array_stats.rhat(by_quantity), array_stats.ess(by_quantity)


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
    def from_plain(cls, plain: dict[str, Any]) -> "Diagnostics":
        """From its fields as JSON holds them."""
        fields = dict(plain)
        for name in ("parameters", "premiums"):
            fields[name] = fields[name] and Mixing(**fields[name])
        for name in ("faults", "notes"):
            fields[name] = tuple(fields[name])
        return cls(**fields)

    @classmethod
    def of_parts(cls, parts: dict[str, "Diagnostics"]) -> "Diagnostics":
        """The verdict on results that a forecast multiplies, by name.

        Its `parameters` are those of the first part whose parameters have not converged, if any.
        """
        faults = []
        notes = []
        for name, part in parts.items():
            problems = replace(part, unchecked=None).premium_problems
            faults += [f"{name}: {problem}" for problem in problems]
            notes += [f"{name}: {line}" for line in _sampler_lines(part)]
        mixings = [part.parameters for part in parts.values() if part.parameters]
        unconverged = [mixing for mixing in mixings if not _parameters_converged(mixing)]
        unchecked = [part.unchecked for part in parts.values() if part.unchecked]
        return cls(
            "pair",
            parameters=next(iter(unconverged or mixings), None),
            faults=tuple(faults),
            notes=tuple(notes),
            unchecked=next(iter(unchecked), None),
        )

    @property
    def premium_problems(self) -> list[str]:
        """Reasons not to trust the premiums' intervals."""
        problems = list(self.faults)
        if self.unchecked:
            problems.append(self.unchecked)
        mixing = self.premiums
        if mixing and (mixing.r_hat > _PREMIUM_R_HAT or mixing.ess < _PREMIUM_ESS):
            problems.append(
                f"The premiums have not converged ({mixing}; wanted {_PREMIUM_R_HAT} and "
                f"{_PREMIUM_ESS}). Raise `draws`."
            )
        if has_diverged(self):
            problems.append(
                f"{self.divergences:.1%} of transitions diverged, so the sampler may miss part of "
                "the posterior. Raise `target_accept` or `tune`, "
                "tighten the priors, or use fewer classes."
            )
        little_overlap = self.overlap is not None and self.overlap < _LEAST_OVERLAP
        if little_overlap or fails_by_tail_alone(self.pareto_k, self.overlap):
            problems.append(
                f"The posterior is far from normal (wanted a Pareto k under {_MOST_PARETO_K} and "
                f"an overlap over {_LEAST_OVERLAP:.0%}), so the Laplace intervals are rough. Use "
                "`method='nuts'`."
            )
        return problems

    @property
    def problems(self) -> list[str]:
        """Reasons not to trust the premiums or the parameters."""
        problems = self.premium_problems
        mixing = self.parameters
        if mixing and not _parameters_converged(mixing):
            problems.append(
                f"The parameters have not converged ({mixing}; wanted {_PARAMETER_R_HAT} and "
                f"{_PARAMETER_ESS}; worst: {mixing.worst}). The data may not tell the classes "
                "apart: use fewer, or more draws."
            )
        return problems

    @property
    def trust_premiums(self) -> bool:
        """Whether premiums and their intervals can be relied on."""
        return not self.premium_problems

    @property
    def trust_parameters(self) -> bool:
        """Whether per-class summaries can be relied on too."""
        return not self.problems

    def _verdict(self, subject: str, trusted: bool, mixing: Mixing | None) -> str:
        """The line that says whether the premiums, or the parameters, can be trusted."""
        if trusted:
            verdict = "can be trusted"
        elif self.problems == [self.unchecked]:
            verdict = "not checked"
        else:
            verdict = "do not trust them yet"
        return f"{subject}: {verdict} ({mixing})." if mixing else f"{subject}: {verdict}."

    def __repr__(self) -> str:
        lines = [
            self._verdict("Premiums", self.trust_premiums, self.premiums),
            self._verdict("Parameters", self.trust_parameters, self.parameters),
            *_sampler_lines(self),
            *self.problems,
            *self.notes,
        ]
        return "\n".join(lines)


def fails_by_tail_alone(pareto_k: float | None, overlap: float | None) -> bool:
    """Whether Laplace draws with these checks would pass, but for their Pareto k."""
    if pareto_k is None or overlap is None:
        return False
    return pareto_k > _MOST_PARETO_K and _LEAST_OVERLAP <= overlap < _AMPLE_OVERLAP


def has_diverged(verdict: Diagnostics) -> bool:
    """Whether too many transitions diverged."""
    return verdict.divergences >= _MOST_DIVERGENCES


def may_converge(verdict: Diagnostics, lengthening: float) -> bool:
    """Whether chains so many times as long would give the premiums enough effective draws."""
    return verdict.premiums is not None and verdict.premiums.ess * lengthening >= _PREMIUM_ESS


def _parameters_converged(mixing: Mixing) -> bool:
    return mixing.r_hat <= _PARAMETER_R_HAT and mixing.ess >= _PARAMETER_ESS


def _sampler_lines(diagnostics: Diagnostics) -> list[str]:
    """What the method measured of its own draws, in one line or none."""
    if diagnostics.method == "nuts":
        return [f"Divergent transitions: {diagnostics.divergences:.1%}."]
    if diagnostics.overlap is None:
        return []
    overlap = f"overlap {diagnostics.overlap:.0%}"
    if diagnostics.pareto_k is None:
        return [f"Laplace draws: {overlap}."]
    return [f"Laplace draws: Pareto k {diagnostics.pareto_k:.2f}, {overlap}."]
