"""A user's expert may be written with any of PyTensor's elementwise functions."""

import time

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pytensor import scalar
from pytensor.tensor.elemwise import Elemwise
from scipy import special, stats

import bayesmoe as bm
from bayesmoe.experts.program import trace
from bayesmoe.numerics.replay import replayed
from tests.books import quietly

REAL = np.array([-1.7, -0.3, 0.6, 2.4])
POSITIVE = np.array([0.2, 0.9, 3.3, 12.4])
SHAPE = np.array([2.6, 0.4, 7.1, 5.3])
CHANCE = np.array([0.05, 0.35, 0.6, 0.93])
ORDER = np.array([0.0, 1.0, 2.0, 3.0])


def namesakes(library, names, *arguments):
    return {name: (getattr(library, name), arguments) for name in names.split()}


#: By each function's name in PyTensor: the same in NumPy or SciPy, and its arguments.
FUNCTIONS = {
    **namesakes(np, "abs sign ceil floor trunc round square reciprocal exp exp2 expm1", REAL),
    **namesakes(np, "sin cos tan sinh cosh tanh arctan arcsinh deg2rad rad2deg", REAL),
    **namesakes(np, "nan_to_num real conj", REAL),
    **namesakes(np, "sqrt log log2 log10 log1p", POSITIVE),
    **namesakes(np, "arcsin arccos arctanh", CHANCE),
    **namesakes(np, "add maximum minimum arctan2 logaddexp mod", REAL, SHAPE + 0.07),
    **namesakes(special, "erf erfc erfcx expit i0 i1 j0 j1", REAL),
    **namesakes(special, "gamma gammaln psi factorial", POSITIVE),
    **namesakes(special, "erfinv erfcinv logit", CHANCE),
    **namesakes(special, "gammainc gammaincc iv ive jv kv kve", SHAPE, POSITIVE),
    **namesakes(special, "beta betaln poch xlogy xlog1py", SHAPE, POSITIVE),
    **namesakes(special, "gammaincinv gammainccinv", SHAPE, CHANCE),
    **namesakes(special, "betainc betaincinv", SHAPE, POSITIVE, CHANCE),
    "neg": (np.negative, [REAL]),
    "identity": (np.positive, [REAL]),
    "sub": (np.subtract, [REAL, SHAPE]),
    "mul": (np.multiply, [REAL, SHAPE]),
    "true_div": (np.divide, [REAL, SHAPE]),
    "floor_div": (np.floor_divide, [POSITIVE, SHAPE]),
    "pow": (np.power, [POSITIVE, REAL]),
    "second": (lambda _, x: x, [SHAPE, REAL]),
    "clip": (np.clip, [REAL, -CHANCE, 2 * CHANCE]),
    "round_half_away_from_zero": (np.round, [REAL]),
    "arccosh": (np.arccosh, [1 + POSITIVE]),
    "softplus": (special.softplus, [REAL]),
    "log1mexp": (lambda x: np.log(1 - np.exp(x)), [-POSITIVE]),
    "ndtri_exp": (special.ndtri_exp, [-POSITIVE]),
    "owens_t": (special.owens_t, [REAL, SHAPE]),
    "tri_gamma": (lambda x: special.polygamma(1, x), [POSITIVE]),
    "polygamma": (special.polygamma, [ORDER, POSITIVE]),
    "kn": (special.kv, [ORDER, POSITIVE]),
    "chi2sf": (stats.chi2.sf, [POSITIVE, SHAPE]),
    "gammal": (lambda a, x: special.gammainc(a, x) * special.gamma(a), [SHAPE, POSITIVE]),
    "gammau": (lambda a, x: special.gammaincc(a, x) * special.gamma(a), [SHAPE, POSITIVE]),
    "hyp2f1": (special.hyp2f1, [REAL, SHAPE, POSITIVE, CHANCE - 0.5]),
}
#: The number of leading arguments in which PyTensor has no derivative.
WITHOUT_DERIVATIVE = {
    **dict.fromkeys(["iv", "ive", "jv", "kn", "kv", "kve", "gammaincinv", "gammainccinv"], 1),
    "polygamma": 1,
    "betaincinv": 2,
}


def pytensor_function(name):
    if name == "polygamma":
        return lambda order, x: pt.polygamma(order.astype("int64"), x)
    return getattr(pt, name, None) or getattr(pt.special, name)


def program_of(function, arguments, slopes):
    """A function from the arguments to the value and the derivatives."""
    program = trace(lambda _, values: function(*values), 0, arguments, slopes)
    return lambda *values: program.run(program.bind([]), values)


def test_every_function_of_real_numbers_is_listed():
    operations = {
        type(function.scalar_op): function
        for function in vars(pt).values()
        if isinstance(function, Elemwise)
    }
    listed = [pytensor_function(name) for name in FUNCTIONS]
    covered = {type(function.scalar_op) for function in listed if isinstance(function, Elemwise)}
    covered |= {scalar.PolyGamma, scalar.RoundHalfToEven}  # called through Python functions
    logical = (scalar.LogicalComparison, scalar.FixedLogicalComparison, scalar.Switch)
    bitwise = (scalar.UnaryBitOp, scalar.BinaryBitOp)
    others = (*logical, *bitwise, scalar.Complex, scalar.Imag)
    assert [kind for kind in operations.keys() - covered if not issubclass(kind, others)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("ignore:chi2sf is deprecated")
def test_value_and_derivatives(name):
    reference, arguments = FUNCTIONS[name]
    slopes = range(WITHOUT_DERIVATIVE.get(name, 0), len(arguments))
    run = program_of(pytensor_function(name), len(arguments), slopes)
    value, *derivatives = run(*arguments)
    np.testing.assert_allclose(value, reference(*arguments), rtol=1e-10)
    for position, derivative in zip(slopes, derivatives, strict=True):
        step = 1e-6 * np.eye(len(arguments))[:, position, None]
        difference = (reference(*(arguments + step)) - reference(*(arguments - step))) / 2e-6
        np.testing.assert_allclose(derivative, difference, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("ignore:chi2sf is deprecated")
def test_it_is_replayed_for_nuts(name):
    _, (*fixed, last) = FUNCTIONS[name]
    slopes = range(WITHOUT_DERIVATIVE.get(name, 0), len(fixed) + 1)
    run = program_of(pytensor_function(name), len(fixed) + 1, slopes)

    def density(point):
        value, *derivatives = run(*fixed, last + 0.1 * point)
        return (value + point).sum(), point + sum(derivatives)

    replay = replayed(density, np.zeros(4))
    assert replay is not density
    point = np.full(4, 0.01)
    np.testing.assert_allclose(np.append(*replay(point)), np.append(*density(point)), rtol=1e-10)


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
def test_a_missing_derivative_is_named(name):
    _, arguments = FUNCTIONS[name]
    position = WITHOUT_DERIVATIVE[name] - 1
    with pytest.raises(bm.ModelError, match=rf"argument {position + 1} of [\w, ]*\b{name}\b"):
        program_of(pytensor_function(name), len(arguments), [position])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda x: x.astype("int64"), [-1, 0, 0, 2]),
        (lambda x: pt.floor(x).astype("bool") & (x < 1), [1, 1, 0, 0]),
        (lambda x: (x > 0) ^ (x > 1), [0, 0, 1, 0]),
        (lambda x: pt.ceil(x).astype("int64") & 1, [1, 0, 1, 1]),
        (lambda x: pt.round_half_away_from_zero(pt.floor(x) + 0.5), [-2, -1, 1, 3]),
    ],
)
def test_whole_numbers_and_logic(formula, expected):
    np.testing.assert_array_equal(program_of(formula, 1, [])(REAL)[0], expected)


def test_a_loop_broadcasts_and_gives_up_at_once_on_nan():
    run = program_of(pt.gammaincc, 2, [0])
    shapes = SHAPE[:, None]
    above, below = (special.gammaincc(shapes + step, POSITIVE) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(run(shapes, POSITIVE)[1], (above - below) / 2e-6, atol=1e-8)
    assert run(2.0, np.zeros(0))[1].shape == (0,)
    start = time.process_time()
    assert np.isnan(run(np.nan, np.full(20_000, 2.0))[1]).all()
    assert time.process_time() - start < 2  # 2 billion steps, if each value took all it may


class ChiSquared(bm.AmountExpert):
    df = bm.Parameter()

    def log_density(self, y):
        half = self.df / 2
        return (half - 1) * pt.log(y) - y / 2 - half * np.log(2) - pt.gammaln(half)

    def log_sf(self, y):
        return pt.log(pt.gammaincc(self.df / 2, y / 2))

    def guess(self, y, weights):
        return {"df": np.average(y, weights=weights)}


class BetaPrime(bm.AmountExpert):
    a = bm.Parameter()
    b = bm.Parameter()

    def log_density(self, y):
        kernel = (self.a - 1) * pt.log(y) - (self.a + self.b) * pt.log1p(y)
        return kernel - pt.special.betaln(self.a, self.b)

    def log_sf(self, y):
        return pt.log(pt.betainc(self.b, self.a, 1 / (1 + y)))

    def guess(self, y, weights):
        return {"a": 2 * np.average(y, weights=weights), "b": 3.0}


@pytest.mark.parametrize(
    ("expert", "truth"),
    [(ChiSquared(), stats.chi2(5)), (BetaPrime(), stats.betaprime(3, 6))],
    ids=["gammaincc", "betainc"],
)
def test_a_censored_expert_fits_samples_and_prices(expert, truth):
    amounts = truth.rvs(1000, random_state=0)
    cap = truth.ppf(0.8)
    data = pd.DataFrame({"y": np.minimum(amounts, cap), "capped": amounts > cap})
    censored = stats.CensoredData.right_censored(data["y"], data["capped"])
    best = truth.dist.fit(censored, floc=0, fscale=1)
    model = bm.LRMoE({"y": bm.Response(expert, censored="capped")})

    fit = model.fit(data, method="mle", seed=0)
    assert list(fit.params[0]["y"].values()) == pytest.approx(best[:-2], rel=1e-3)

    expected = truth.dist(*best).expect(lambda y: y - cap / 2, lb=cap / 2)
    policy = data.head(1)
    assert fit.premium(policy, deductible=cap / 2).iloc[0, 0] == pytest.approx(expected, rel=1e-3)
    posterior = quietly(model.fit(data, seed=0).sample, 300, 200, 2, seed=0)
    premium = posterior.premium(policy, deductible=cap / 2).iloc[0, 0]
    assert premium == pytest.approx(expected, rel=0.02)


class Bessel(bm.AmountExpert):
    """S(y) = 2 (y / 2)^order K_order(y) / Γ(order)."""

    order = bm.Parameter()

    def _log_kernel(self, y, order):
        return self.order * pt.log(y / 2) + pt.log(2 * pt.kv(order, y)) - pt.gammaln(self.order)

    def log_density(self, y):
        return self._log_kernel(y, self.order - 1)

    def log_sf(self, y):
        return self._log_kernel(y, self.order)

    def guess(self, y, weights):
        return {"order": 1.0}


def test_a_parameter_with_no_derivative_can_be_fixed_but_not_estimated():
    data = pd.DataFrame({"y": POSITIVE})
    with pytest.raises(bm.ModelError, match="argument 1 of kv"):
        bm.LRMoE({"y": Bessel()}).fit(data, seed=0)
    fit = bm.LRMoE({"y": Bessel(order=0.5)}).fit(data, seed=0)
    assert fit.loglik == pytest.approx(stats.expon.logpdf(POSITIVE).sum())
