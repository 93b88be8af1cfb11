"""NUTS within Gibbs, for a posterior that has whole-number shapes too.

Each transition is one of PyMC's NUTS on z, and then a Metropolis move on each shape. PyMC's is the
slower NUTS, but unlike nutpie's it can be taken one draw at a time.
"""

import numpy as np

from bayesmoe.inference.sampling.nuts.chains import STATISTICS, NutsSettings, initial_point
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.progress import progress

# A proposed jump is geometric with mean _MEAN_JUMP + the mode's shape / _SHAPE_PER_JUMP, since a
# large shape is less sharply determined than a small one.
_MEAN_JUMP = 1.3
_SHAPE_PER_JUMP = 20


def sample_with_shapes(
    target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
) -> Sample:
    """Draws of θ, from chains that run in turn."""
    thetas = []
    transitions = []
    with progress("Sampling", settings.chains * (settings.draws + settings.tune)) as tick:
        for chain_rng in rng.spawn(settings.chains):
            chain = _ShapeChain(target, settings, chain_rng)
            for _ in range(settings.tune):
                chain.advance()
                tick()
            chain.stop_tuning()
            for _ in range(settings.draws):
                transitions.append(chain.advance())
                thetas.append(target.theta(chain.z, chain.shapes))
                tick()
    by_chain = (settings.chains, settings.draws)
    statistics = {
        name: np.reshape([transition[name] for transition in transitions], by_chain)
        for name in STATISTICS
    }
    return Sample(np.reshape(thetas, (*by_chain, -1)), statistics)


class _ShapeChain:
    """One chain, whose state is `z` and `shapes`."""

    def __init__(
        self, target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
    ) -> None:
        import pymc as pm

        from bayesmoe.likelihood.evaluation.op import LogDensity

        self._target = target
        self._rng = rng
        self.shapes = shapes = target.shapes.copy()  # changed in place, for NUTS to see
        with pm.Model(model=None):
            variable = pm.Flat("z", shape=target.size)
            pm.Potential("posterior", LogDensity(lambda z: target(z, shapes))(variable))
            self._nuts = pm.NUTS(
                target_accept=settings.target_accept,
                max_treedepth=settings.max_depth,
                early_max_treedepth=settings.max_depth,
                rng=rng.spawn(1)[0],
                initial_point={"z": np.zeros(target.size)},
                compile_kwargs={"mode": "FAST_COMPILE"},
            )
        self.z = initial_point(target, rng)

    def stop_tuning(self) -> None:
        self._nuts.stop_tuning()

    def advance(self) -> dict[str, Array]:
        """Makes one transition, and returns NUTS's statistics."""
        point, (statistics,) = self._nuts.step({"z": self.z})
        self.z = point["z"]
        self._move_shapes()
        return statistics | {"n_steps": statistics["tree_size"]}

    def _move_shapes(self) -> None:
        """A Metropolis move on each shape in turn, with z held."""
        current = self._log_density(self.shapes)
        for position, at_mode in enumerate(self._target.shapes):
            side = self._rng.choice((-1, 1))
            jump = self._rng.geometric(1 / (_MEAN_JUMP + at_mode / _SHAPE_PER_JUMP))
            proposal = self.shapes.copy()
            proposal[position] += side * jump
            proposed = self._log_density(proposal)
            if proposed - current > -self._rng.exponential():
                self.shapes[position] = proposal[position]
                current = proposed

    def _log_density(self, shapes: Array) -> float:
        return self._target(self.z, shapes)[0] if shapes.min() >= 1 else -np.inf
