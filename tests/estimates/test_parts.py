"""The verbs of a result of two parts, against SciPy and closed forms."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from tests.books import INTERPRETED, quietly


def two_tables(policy_count, seed=0, rate=1.0):
    """Poisson counts of exponential claims, which cost three times as much in group b."""
    rng = np.random.default_rng(seed)
    policies = pd.DataFrame({"id": range(policy_count), "g": rng.choice(["a", "b"], policy_count)})
    owner = np.repeat(policies["id"].to_numpy(), rng.poisson(rate, policy_count))
    means = np.where(policies["g"].to_numpy()[owner] == "b", 300.0, 100.0)
    return policies, pd.DataFrame({"id": owner, "y": rng.exponential(means)})


def pair(severity=None, frequency=None, **options):
    return bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": frequency or bm.Poisson()}),
        bm.MixtureOfExperts({"y": severity or bm.Exponential()}, **options),
    )


def plain_log_likelihoods(policies, claims, rate, mean):
    """Each policy's, (draws, policies), for arrays of Poisson rates and exponential means."""
    counts = np.bincount(claims["id"], minlength=len(policies))
    totals = np.bincount(claims["id"], claims["y"], len(policies))
    rate, mean = np.reshape(rate, (-1, 1)), np.reshape(mean, (-1, 1))
    return stats.poisson.logpmf(counts, rate) - counts * np.log(mean) - totals / mean


def drawn(posterior, name):
    return posterior.idata["posterior"][name].to_numpy().ravel()


@pytest.fixture(scope="module")
def book():
    return two_tables(150)


@pytest.fixture(scope="module")
def posterior(book):
    fit = pair().fit(*book, "id")
    return quietly(fit.sample, 500, method="laplace", seed=0, log_likelihood=True)


@pytest.fixture(scope="module")
def by_draw(book, posterior):
    rates, means = (drawn(posterior, n) for n in ("frequency.n.mean", "severity.y.mean"))
    return plain_log_likelihoods(*book, rates, means)


def test_a_pair_gives_ordinary_results(book, posterior):
    assert type(posterior) is bm.Posterior and type(posterior.map) is bm.Fit
    assert list(posterior.parts) == ["frequency", "severity"]
    assert posterior.severity is posterior.parts["severity"]
    assert posterior.severity.parts == {} and not hasattr(posterior.severity, "severity")
    assert (posterior.map.n_rows, posterior.map.severity.n_rows) == (150, len(book[1]))


def test_given_parameters_have_scipys_likelihood(book):
    params = {"frequency": [{"n": {"mean": 0.8}}], "severity": [{"y": {"mean": 250.0}}]}
    fit = pair().with_params(params, book[0], claims=book[1], key="id")
    expected = plain_log_likelihoods(*book, 0.8, 250.0)[0]
    np.testing.assert_allclose(fit.log_density(*book), expected)
    assert fit.loglik == pytest.approx(expected.sum())
    assert fit.params["severity"][0]["y"]["mean"] == pytest.approx(250)
    from_quotes = pair().with_params(params, book[0])
    assert from_quotes.premium(book[0].head(1))["estimate"].item() == pytest.approx(200)


def test_a_policys_claims_share_each_draw(book, posterior, by_draw):
    expected = special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))
    np.testing.assert_allclose(posterior.log_density(*book), expected, atol=2e-3)
    pointwise = posterior.idata["log_likelihood"]["n,y"].to_numpy()
    np.testing.assert_allclose(pointwise.reshape(by_draw.shape), by_draw)


def test_loo_leaves_out_a_policy_with_its_claims(posterior):
    assert posterior.loo().elpd == pytest.approx(az.loo(posterior.idata).elpd, abs=0.05)


def test_arviz_gets_policies_and_claims(book, posterior):
    tree = posterior.to_arviz(draws=50)
    np.testing.assert_array_equal(tree["observed_data"]["y"], book[1]["y"])
    assert tree["posterior_predictive"]["n"].shape == (4, 50, 150)
    assert float(tree["posterior_predictive"]["y"].mean()) == pytest.approx(
        book[1]["y"].mean(), rel=0.05
    )


def test_the_pymc_model_is_the_sum_of_its_parts(posterior):
    def log_density_at_start(fit, symbolic):
        model = fit.to_pymc(symbolic=symbolic)
        starts = {v.name: np.zeros(v.type.shape) for v in model.value_vars}
        return model.compile_logp(mode=INTERPRETED)(starts)

    fit = posterior.map
    expected = sum(log_density_at_start(part, False) for part in fit.parts.values())
    assert log_density_at_start(fit, False) == pytest.approx(expected)
    assert log_density_at_start(fit, True) == pytest.approx(expected)


def test_the_bootstrap_resamples_policies_whole():
    """Policies of many claims have small ones, so the total varies less than its parts suggest."""
    counts = np.tile([1, 8], 100)
    policies = pd.DataFrame({"id": range(200)})
    claims = pd.DataFrame({"id": policies["id"].repeat(counts).to_numpy()})
    claims["y"] = np.random.default_rng(0).gamma(50, 2 / counts.repeat(counts))
    refits = pair().fit(policies, claims, "id", method="mle").bootstrap(200, seed=0)
    premiums = refits.premium(policies.head(1), draws=True).to_numpy()
    standard_error = stats.sem(claims.groupby("id")["y"].sum())
    assert premiums.std() == pytest.approx(standard_error, rel=0.15)


def test_cross_validation_holds_out_a_policy_with_its_claims():
    policies, claims = two_tables(8, rate=2.0)
    folds = bm.cross_validate(pair(), policies, 8, claims=claims, key="id", method="mle", seed=0)
    expected = []
    for held in range(8):
        others = claims["y"][claims["id"] != held]
        logs = plain_log_likelihoods(policies, claims, len(others) / 7, others.mean())
        expected.append(logs[0, held])
    np.testing.assert_allclose(np.sort(folds["log_score"]), np.sort(expected), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_a_stack_of_pairs_is_their_mixture(book, posterior):
    by_group = pair(bm.Exponential(mean="g")).fit(*book, "id").sample(500, method="laplace", seed=0)
    assert bm.stack({"flat": posterior, "g": by_group}).weights["g"] > 0.8
    halves = bm.Stack({"flat": posterior, "g": by_group}, [0.5, 0.5])
    densities = [np.exp(member.log_density(*book)) for member in (posterior, by_group)]
    np.testing.assert_allclose(np.exp(halves.log_density(*book)), np.mean(densities, 0), rtol=0.05)
    premiums = [member.premium(book[0])["estimate"] for member in (posterior, by_group)]
    np.testing.assert_allclose(halves.premium(book[0])["estimate"], np.mean(premiums, 0), rtol=0.01)


def test_searches_change_the_part_that_needs_it():
    policies, claims = two_tables(1500)
    tables = {"claims": claims, "key": "id", "seed": 0}
    best = bm.stepwise(pair(), policies, ["g"], max_classes=1, **tables).best.model
    assert (best.frequency.rating_factors, best.severity.rating_factors) == ([], ["g"])
    search = bm.select(pair(), policies, [1, 2], **tables)
    assert search.table.index.tolist() == [(p, k) for p in best.parts for k in (1, 2)]
    assert (search.best.model.frequency.classes, search.best.model.severity.classes) == (1, 2)
    alone = search.best.model.fit(policies, claims, "id", seed=0)
    assert search.best.bic == pytest.approx(alone.bic, abs=0.01)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_several_modes_of_a_pair_are_stacked():
    policies, claims = two_tables(300)
    claims["y"] *= np.random.default_rng(0).choice([0.01, 1, 100], len(claims))
    fit = pair(bm.LogNormal(), classes=2).fit(policies, claims, "id", seed=0)
    stack = quietly(fit.sample, 50, method="laplace", modes=2, seed=0)
    first, second = (member.map for member in stack.posteriors.values())
    assert first is fit and first.frequency.loglik == second.frequency.loglik
    assert abs(first.severity.loglik - second.severity.loglik) > 0.01


def test_totals_are_checked_as_mean_claims():
    policies, claims = two_tables(3000, rate=3.0)
    model = pair(bm.Gamma(mean="g"))
    book = model.join(policies, claims, "id", totals=True)
    residuals = model.fit(book, totals=True).residuals(book, "y", seed=0)
    assert residuals.isna().equals(book["n"] == 0)
    assert stats.kstest(residuals.dropna(), "norm").pvalue > 0.01


def test_rows_keep_their_policyholder():
    policies = pd.DataFrame({"holder": ["p", "p", "q", "q"], "year": [1, 2, 1, 2]})
    claims = policies.iloc[[1, 2, 2]].assign(y=[5.0, 7.0, 9.0])
    counts, sizes = estimate_of(pair().fit(policies, claims, ["holder", "year"])).leaves().values()
    assert counts.training.rows.policyholder.tolist() == [0, 0, 1, 1]
    assert sizes.training.rows.policyholder.tolist() == [0, 1, 1]


def test_the_plot_of_a_portfolio_counts_each_weight_once():
    rows = pd.DataFrame({"n": [0, 1, 2], "w": [50, 30, 20]})
    fit = bm.MixtureOfExperts({"n": bm.Poisson()}).fit(rows, "w", "mle")
    assert fit.plot.portfolio().get_legend().get_texts()[0].get_text() == "Mean: 70.00"
    plt.close("all")


@pytest.mark.parametrize("term", ["s(x)", "mo(x)", "(1 | x)"])
def test_idata_holds_a_learnt_terms_effects(term):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.integers(0, 5, 600)})
    rows["n"] = rng.poisson(np.exp(0.3 * rows["x"]))
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean=term)}).fit(rows)
    posterior = quietly(fit.sample, 30, method="laplace", seed=0)
    effects = posterior.idata["posterior"][f"n.mean.{term}"].to_numpy()[..., :5]
    logs = np.log(posterior.premium(pd.DataFrame({"x": range(5)}), draws=True).to_numpy())
    np.testing.assert_allclose(np.diff(effects), np.diff(logs), atol=1e-9)


@pytest.mark.parametrize("name", ["row", "chain", "draw", "latent_class"])
def test_a_response_may_be_named_like_a_dimension(name, tmp_path):
    rows = pd.DataFrame({name: np.random.default_rng(0).poisson(2, 50)})
    fit = bm.MixtureOfExperts({name: bm.Poisson()}).fit(rows)
    posterior = fit.sample(100, method="laplace", seed=0, log_likelihood=True)
    tree = posterior.to_arviz()
    (observed,) = tree["observed_data"].data_vars.values()
    np.testing.assert_array_equal(observed, rows[name])
    for groups in (tree, posterior.idata):
        assert az.loo(groups).elpd == pytest.approx(posterior.loo().elpd, abs=0.05)


def test_a_history_is_of_the_claims_that_were_reported():
    """Half of the claims lie below the window, so one reported claim points to the higher rate."""
    size = bm.Response(bm.Exponential(), truncated=(100 * np.log(2), None))
    model = bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Poisson()}, classes=2), bm.MixtureOfExperts({"y": size})
    )
    rates = np.array([0.5, 3.0])
    params = {"frequency": [{"n": {"mean": r}} for r in rates], "severity": [{"y": {"mean": 100}}]}
    history = pd.DataFrame({"n": [1]})
    found = model.with_params(params, history[[]]).premium(history, "n", given=["n"])
    expected = np.average(rates, weights=stats.poisson.pmf(1, rates / 2))
    assert found["estimate"].item() == pytest.approx(expected)


def test_a_total_is_scored_over_all_the_draws(book, posterior):
    dear = pair().fit(book[0], book[1].assign(y=10 * book[1]["y"]), "id")
    members = [posterior, quietly(dear.sample, 500, method="laplace", seed=0)]
    low, high = (bm.score(member, book[0], claims=book[1])["wasserstein"] for member in members)
    pooled = bm.score(bm.Stack(dict(enumerate(members)), [0.5, 0.5]), book[0], claims=book[1])
    assert pooled["wasserstein"] == pytest.approx((low + high) / 2, rel=0.1)


def test_policies_are_paired_by_their_claims_too(book, posterior):
    shuffled = book[0].sample(frac=1, random_state=0).reset_index(drop=True)
    same = quietly(pair().fit(shuffled, book[1], "id").sample, 500, method="laplace", seed=0)
    assert bm.compare([posterior, same])["dse"].max() < 0.01


def test_a_pair_keeps_its_own_rows(book):
    table = pair().join(*book, "id", totals=True).assign(x=1.0)
    fit = pair(bm.Gamma(mean="g")).fit(table, totals=True)
    before = fit.actual_by_layer()["actual"].item()
    table.loc[:, "y"] *= 2
    assert fit.actual_by_layer()["actual"].item() == before == pytest.approx(book[1]["y"].sum())


def test_arguments_that_cannot_be_followed_are_refused(book, posterior):
    with pytest.raises(bm.DataError, match="did not use the weights id"):
        posterior.tariff(weights="id")
    with pytest.raises(bm.ModelError, match="Did you mean 'frequency'"):
        pair().fit(*book, "id", init={"frequncy": "random"})


def test_given_parameters_leave_out_the_rows_that_a_fit_does():
    rows = pd.DataFrame({"n": [0, 1, 2, 0], "years": [1.0, 1.0, 2.0, 0.0]})
    model = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(), "years")})
    fit = model.fit(rows)
    assert model.with_params(fit.params, rows).n_rows == fit.n_rows == 3


def test_a_stepwise_search_keeps_an_offset():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"size": rng.uniform(1, 1.01, 200), "n": rng.poisson(1, 200)})
    model = bm.MixtureOfExperts({"n": bm.Poisson("offset(log(size))")})
    assert bm.stepwise(model, rows, max_classes=1).best.model == model


def test_a_count_is_scored_as_the_claims_that_were_reported():
    policies, claims = two_tables(1500)
    reported = claims[claims["y"] > 80]
    model = pair(bm.Response(bm.Exponential(), truncated=(80, None)))
    fit = model.fit(policies, reported, "id", method="mle")
    assert bm.score(fit, policies, "n", claims=reported)["balance"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(bm.ModelError, match="truncated"):
        fit.actual_by_layer(response="n")


def test_a_result_with_a_probability_can_be_pickled(book):
    fit = pair(frequency=bm.ZeroInflated(bm.Poisson())).fit(*book, "id")
    premiums = fit.premium(book[0])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).premium(book[0]), premiums)
