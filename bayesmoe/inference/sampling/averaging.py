"""A posterior with learnt terms, as a mixture over many draws of its scales.

Under the quadratic model of the likelihood, the posterior is a mixture of normals: one for each
draw of the scales. Each is whitened by itself, so z is a standard normal as far as that holds.
Laplace draws correct and check it as they do any other. NUTS cannot jump between the components, so
it runs in one, and its draws are then spread over them all by importance resampling.
"""

from contextlib import suppress

import numpy as np
from scipy import linalg, special

from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising.evidence import QuadraticModel, information_at
from bayesmoe.inference.optimising.objective import BLENDS, Objective
from bayesmoe.inference.optimising.replicates import unreplicated
from bayesmoe.inference.sampling.gibbs import scale_sets
from bayesmoe.inference.sampling.whitening import UnderScales, WhitenedPosterior, whitened
from bayesmoe.likelihood.evaluation.information import eliminated
from bayesmoe.likelihood.parameters.layout import ScaledGroup
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import each

#: Draws of the scales. Each costs a factorisation, and more would cut the Monte Carlo error.
_LEAST_SETS, _MOST_SETS = 8, 128
_MOST_STORED = 25_000_000  # numbers in all the components' factors, which take 200 MB
_TINY = -6.0  # a dropped group's first log scale: so small that none takes another's evidence


def sampled_groups(objective: Objective) -> list[ScaledGroup]:
    """Those of the posterior: all but the ones whose cells have too few claims.

    A factor's levels stay all the same, so that every column has an interval.
    """
    barred = {scaled.at for scaled in unreplicated(objective) if not scaled.placed.pooled}
    return [scaled for scaled in objective.layout.scaled if scaled.at not in barred]


def revived(groups: list[ScaledGroup], theta: Array) -> Array:
    """θ with any of these groups that it dropped at a tiny scale."""
    theta = theta.copy()
    theta[[scaled.at for scaled in groups if scaled.dropped(theta)]] = _TINY
    return theta


def posterior_around(
    objective: Objective, mode: Array, rng: np.random.Generator
) -> WhitenedPosterior:
    """The whitened posterior. It is a mixture wherever a group may be absent.

    Beside a factor so large that memory holds no mixture, such groups keep the fit's scales.
    """
    layout = objective.layout
    levels = sum(placed.entries.size for placed in eliminated(layout))
    is_too_large = levels * (layout.size - levels) > _MOST_STORED
    if is_too_large or all(scaled.group.uncertain for scaled in layout.scaled):
        return whitened(objective, mode)
    return _AveragedOverScales(objective, mode, _components(objective, mode, rng))


def _components(objective: Objective, mode: Array, rng: np.random.Generator) -> list[UnderScales]:
    """The posterior under each draw of the scales, less the quadratic's log density at its mode."""
    groups = sampled_groups(objective)
    scales = [scaled.at for scaled in groups]
    every_group = revived(groups, mode)
    gradient = objective(every_group)[1] - objective.prior.of_shrunk(every_group)[1]
    # Widths and shapes stay where the fit put them: their joint mode with the terms is too narrow.
    for predictor in objective.layout.predictors:
        if predictor.constant:
            gradient[predictor.index] = 0.0
    for blend in BLENDS:
        information = information_at(objective, every_group, blend)
        origin = revived([scaled for scaled in groups if not information.is_exact(scaled)], mode)
        with suppress(linalg.LinAlgError):
            model = QuadraticModel(objective, information, origin, gradient)
            sets = rng.permutation(scale_sets(model, groups, _MOST_SETS, rng))
            return _under_each(objective, model, scales, sets)
    raise ModelError("The likelihood's curvature is not finite, so no scale can be drawn.")


def _under_each(
    objective: Objective, model: QuadraticModel, scales: list[int], sets: Array
) -> list[UnderScales]:
    """A component for as many sets as fit in memory, but for those under which there is no mode.

    It raises `LinAlgError` if most sets are such.
    """
    components: list[UnderScales] = []
    stored = failures = 0
    for log_scales in sets:
        try:
            components.append(UnderScales(objective, *model.under(scales, log_scales)))
        except linalg.LinAlgError:
            failures += 1
            if failures > max(len(components), _LEAST_SETS):
                raise
            continue
        stored += components[-1].root.stored
        if stored > _MOST_STORED and len(components) >= _LEAST_SETS:
            break
    return components


class _AveragedOverScales(WhitenedPosterior):
    """z has an entry for each of θ's that any component draws. A last one picks the component.

    An entry that the picked component does not draw is a standard normal that nothing reads.

    Attributes:
        places: For each component, the entries of z that it draws.
    """

    def __init__(self, objective: Objective, mode: Array, components: list[UnderScales]) -> None:
        super().__init__(objective, mode)
        self.components = components
        drawn = np.unique(np.concatenate([component.root.entries for component in components]))
        self.places = [np.searchsorted(drawn, component.root.entries) for component in components]
        self.size = len(drawn) + 1

    @property
    def density(self) -> "_AveragedOverScales":
        """Itself, since a replay would record one component alone."""
        return self

    def for_nuts(self) -> WhitenedPosterior:
        return _InOneComponent(self)

    def _picked(self, z: Array) -> Array:
        """Each z's component. All are equally likely, and opposite z share one."""
        count = len(self.components)
        shares = special.erf(np.abs(z[..., -1]) / np.sqrt(2))
        return np.minimum(shares * count, count - 1).astype(int)

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        if z.ndim == 1:
            position = int(self._picked(z))
            return self.components[position].theta(z[self.places[position]], shapes)
        picked = self._picked(z)
        theta = np.empty((*picked.shape, len(self.mode)))
        for position in np.unique(picked):
            own = z[picked == position][:, self.places[position]]
            theta[picked == position] = self.components[position].theta(own)
        return theta

    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        position = int(self._picked(z))
        places = self.places[position]
        gradient = -z
        value, gradient[places] = self.components[position](z[places], shapes)
        return value - (z @ z - z[places] @ z[places]) / 2, gradient


class _InOneComponent(UnderScales):
    """The component of a mixture that has the median size, standing in for the whole of it."""

    def __init__(self, mixture: _AveragedOverScales) -> None:
        sizes = [component.size for component in mixture.components]
        position = np.argsort(sizes)[len(sizes) // 2]
        own = mixture.components[position]
        super().__init__(own.objective, own.mode, own.root, own.baseline)
        self._mixture = mixture
        self._places = mixture.places[position]

    def draws(self, z: Array, shapes: Array | None, rng: np.random.Generator) -> Array:
        """Each z goes to a random component, and is kept in proportion to its importance ratio."""
        by_chain = [
            self._resampled(chain, None if shapes is None else shapes[position], rng)
            for position, chain in enumerate(z)
        ]
        return np.array(by_chain)

    def _resampled(self, z: Array, shapes: Array | None, rng: np.random.Generator) -> Array:
        """`draws`, for one chain."""
        count = len(z)
        whole = rng.normal(size=(count, self._mixture.size))
        whole[:, self._places] = z
        of_filling = ((z * z).sum(1) - (whole * whole).sum(1)) / 2

        def log_ratio(draw: int) -> float:
            if shapes is None:
                return self._mixture(whole[draw])[0] - self.density(z[draw])[0]
            return self._mixture(whole[draw], shapes[draw])[0] - self(z[draw], shapes[draw])[0]

        threaded = self.objective.likelihood.threads_pay
        log_ratios = (
            np.fromiter(each(log_ratio, range(count), threaded=threaded), float) - of_filling
        )
        # Ratios are cut at √n times their mean (Ionides 2008). Systematic resampling then keeps the
        # chain's order, so that its effective sample size counts any repeats.
        shares = np.minimum(special.softmax(log_ratios), count**-0.5).cumsum()
        kept = np.searchsorted(shares, shares[-1] * (np.arange(count) + rng.random()) / count)
        if shapes is None:
            return self._mixture.theta(whole[kept])
        return np.array([self._mixture.theta(whole[draw], shapes[draw]) for draw in kept])
