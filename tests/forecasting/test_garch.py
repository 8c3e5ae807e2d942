"""``variance="garch"``, against a plain recursion, closed forms and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter

from sk_rminar import AutoRMINARForecaster, RMINARForecaster, VectorRMINARForecaster, load, save
from sk_rminar._spec.observations.base import COUNTED_PATHS
from sk_rminar.evaluation import WeightedIntervalScore, backtest
from sk_rminar.process import GARCHProcess
from sk_rminar.regression import RMINARRegressor

RETURNS = GARCHProcess(0.5, [-0.1], 5, [0.15], 0.8)
COUNTS = GARCHProcess(3, [0.4], 2, [0.05], 0.6, "counts")


def garch(p=1, **options):
    return RMINARForecaster(p, variance="garch", parameter_uncertainty=False, **options)


def sample(process=RETURNS, n=1500, seed=0, gaps=0.0):
    y = pd.Series(process.simulate(n, seed), dtype=float)
    return y.mask((np.random.default_rng(seed).random(n) < gaps) & (y.index % (n - 9) > 9))


def moments(y, params):
    """The one-step means and variances of order 1, up to the step after the last value."""
    intercept, coef, constant, on_square, feedback = params
    y = np.asarray(y)
    mean = [intercept + coef * np.nanmean(y)]
    var = [(constant + on_square * np.mean(y[:8] ** 2)) / (1 - feedback)]
    for value in y:
        square = mean[-1] ** 2 + var[-1] if np.isnan(value) else value**2
        mean.append(intercept + coef * (mean[-1] if np.isnan(value) else value))
        var.append(constant + on_square * square + feedback * var[-1])
    return np.array(mean), np.array(var)


def slopes(y, params):
    steps = 1e-6 * np.eye(5)[2:]
    return np.array([moments(y, params + h)[1] - moments(y, params - h)[1] for h in steps]) / 2e-6


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize("process", [RETURNS, COUNTS])
def test_the_fit_solves_the_weighted_equations_and_has_their_sandwich(process, gaps):
    y = sample(process, gaps=gaps)
    model = garch(tol=1e-7).fit(y)
    params = model.params_.to_numpy()
    rows = np.flatnonzero(y.notna() & y.shift().notna())
    mean, var = (own[rows] for own in moments(y, params))
    error = y.to_numpy()[rows] - mean
    terms = np.array([np.ones(len(rows)), y[rows - 1]])
    errors = []
    for design, residual, weight in (
        (terms, error, 1 / var),
        (slopes(y, params)[:, rows], error**2 - var, 1 / var**2),
    ):
        influence = np.linalg.solve(design * weight @ design.T, design * weight * residual)
        errors += list(np.linalg.norm(influence, axis=1))
        assert (np.abs(influence.sum(axis=1)) < 1e-2 * np.linalg.norm(influence, axis=1)).all()
    assert_allclose(model.stderr_, errors, rtol=2e-3)
    assert_allclose(model.diagnostics()["MSPR"], np.mean(error**2 / var))
    assert_allclose(model.predict_var(1).iloc[0], moments(y, params)[1][-1])


def test_two_stages_minimise_the_unweighted_squares():
    y = sample(n=600)
    params = garch(method="2sls", tol=1e-6).fit(y).params_.to_numpy()

    def residuals(lam):
        mean, var = moments(y, np.r_[params[:2], lam])
        return ((y - mean[:-1]) ** 2 - var[:-1])[1:]

    best = optimize.least_squares(residuals, [5, 0.15, 0.8], bounds=(0, [99, 1, 0.99]), ftol=1e-12)
    assert_allclose(params[2:], best.x, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("process", [RETURNS, COUNTS])
def test_a_panel_recovers_the_truth_within_its_errors(process):
    panel = pd.DataFrame(process.simulate(2000, 0, n_paths=100).T)
    model = garch().fit(panel)
    truth = np.r_[
        process.intercept,
        process.coefs,
        process.intercept_var,
        process.coef_var,
        process.variance_feedback,
    ]
    z = (model.params_ - truth) / model.stderr_
    assert (z.median().abs() < 0.4).all()
    assert ((z.abs() < 1.96).mean() >= 0.88).all()
    assert_allclose(model.params_.loc[7], garch().fit(panel[7]).params_)


def test_without_lags_the_mean_is_constant_and_the_variance_moves():
    y = sample()
    model = garch(0).fit(y)
    params = model.params_
    assert params["lag1"] == 0 < params["lag1_var"]
    assert_allclose(model.predict([1, 2, 9]), params["intercept"])
    mean, var = (own[1:-1] for own in moments(y, params))
    assert_allclose(model.log_likelihood_, stats.norm.logpdf(y[1:], mean, var**0.5).sum(), atol=1)
    assert_allclose(model.bic_ - model.aic_, 4 * (np.log(len(y)) - 2))
    assert model.aic_ < RMINARForecaster(5).fit(y).aic_
    assert "variance_feedback" in str(model.summary())


def test_the_feedback_of_a_constant_variance_is_unknown():
    panel = pd.DataFrame(np.random.default_rng(0).normal(0, 10, (400, 6)).round())
    model = garch().fit(panel)
    is_constant = model.params_["lag1_var"] == 0
    assert 0 < is_constant.sum() < 6
    assert not model.params_["variance_feedback"][is_constant].any()
    for name in panel:
        ends = model.conf_int(series=name)
        assert ends.loc["variance_feedback"].tolist() == [0, 1]
        assert ends.loc["intercept_var", "upper"] > 90
    assert "its interval is 0 to 1" in " ".join(model.summary(series=0).notes)


def test_forecast_variances_have_the_closed_form():
    y = sample()
    model = garch(0).fit(y)
    mean, _, constant, on_square, feedback = model.params_
    persistence = on_square + feedback
    limit = (constant + on_square * mean**2) / (1 - persistence)
    expected = limit + persistence ** np.arange(60) * (moments(y, model.params_)[1][-1] - limit)
    assert_allclose(model.predict_var(range(1, 61)).iloc[:, 0], expected)
    assert_allclose(model.predict_total(range(1, 61)).var().iloc[0, 0], expected.sum())
    implied = model.implied_moments()
    assert_allclose([implied["variance"], implied["variance_radius"]], [limit, persistence])


@pytest.mark.parametrize("options", [{"p": 1}, {"p": [1, 3]}, {"p": 1, "q": 1}])
def test_far_forecasts_reach_the_implied_variance(options):
    model = garch(**options).fit(sample(COUNTS))
    assert_allclose(model.predict_var([900]).iloc[0, 0], model.implied_moments()["variance"])


def test_the_process_has_its_moments():
    # The second moments (Y², V) of order 1 follow this matrix.
    matrix = np.array([[0.4**2 + 0.05, 0.6], [0.05, 0.6]])
    assert_allclose(COUNTS.variance_radius(), np.linalg.eigvals(matrix).max())
    for process in (COUNTS, GARCHProcess(0, [0.3, -0.2], 5, [0.05, 0.1], 0.6)):
        y = process.simulate(200_000, 0)
        assert_allclose(y.var(), process.variance(), rtol=0.03)
        assert (y.min() >= 0) == (process is COUNTS)
    explosive = GARCHProcess(0, [0], 1, [0.3], 0.75)
    assert explosive.variance() == np.inf
    assert_allclose(explosive.variance_radius(), 1.05)
    model = garch([1, 3]).fit(sample())
    assert_allclose(model.to_process().variance(), model.implied_moments()["variance"])


@pytest.mark.parametrize("unknown", [0, 3])
def test_paths_quantiles_and_totals_match_a_plain_simulation(unknown):
    y = sample()
    y.iloc[-1] = 40
    model = garch().fit(y)
    intercept, coef, constant, on_square, feedback = model.params_
    mean, var = (own[-1] for own in moments(y, model.params_))
    rng = np.random.default_rng(0)
    plain = np.empty((100_000, unknown + 20))
    for step in plain.T:
        step[:] = (mean + np.sqrt(var - 1 / 12) * rng.standard_normal(len(step))).round()
        mean = intercept + coef * step
        var = constant + on_square * step**2 + feedback * var
    plain = plain[:, unknown:]
    if unknown:
        model.update(pd.Series(np.nan, len(y) + np.arange(unknown)), update_params=False)
    steps = range(1, 21)
    paths = model.sample_paths(steps, 100_000)
    assert_allclose(paths.std(axis=0), plain.std(axis=0), rtol=0.025)
    clustering = [np.corrcoef(np.abs(own[:, [12, 19]].T))[0, 1] for own in (paths, plain)]
    assert clustering[1] > 0.1
    assert_allclose(*clustering, atol=0.02)
    levels = [0.002, 0.2, 0.8, 0.998]
    expected = np.quantile(plain[:, -1], levels)
    assert expected[-1] > 1.1 * stats.norm.ppf(0.998) * plain[:, -1].std()
    assert_allclose(model.predict_quantiles([20], alpha=levels).iloc[0], expected, 0.06, 1)
    total = model.predict_total(steps)
    for end in np.quantile(plain.sum(axis=1), [0.02, 0.2, 0.8, 0.98]).round():
        share = np.mean(plain.sum(axis=1) <= end)
        error = np.sqrt(share * (1 - share))  # of one path
        assert abs(np.mean(paths.sum(axis=1) <= end) - share) < 4 * error * np.sqrt(2 / len(paths))
        assert abs(total.cdf(end).iloc[0, 0] - share) < 4 * error / np.sqrt(COUNTED_PATHS)


def test_updates_and_files_carry_the_variance_on(tmp_path):
    y = sample()
    model = garch().fit(y[:1400]).update(y[1400:], update_params=False)
    save(model, tmp_path / "model")
    for own in (model, load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(own.predict_var(1).iloc[0], moments(y, model.params_)[1][-1])
        assert_array_equal(own.sample_paths([5], 50), model.sample_paths([5], 50))


def test_a_crash_is_no_outlier():
    y = sample()
    y.iloc[-3] = -400
    with pytest.warns(UserWarning, match="outlier"):
        RMINARForecaster().fit(y)
    model = garch().fit(y)
    assert model.outliers_.empty
    assert_allclose(model.predict_var(1).iloc[0], moments(y, model.params_)[1][-1])


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
def test_backtests_match_sktime(strategy):
    cv = ExpandingWindowSplitter([1, 2], initial_window=380, step_length=5)
    given = {"cv": cv, "y": sample(n=400), "strategy": strategy, "scoring": WeightedIntervalScore()}
    assert_allclose(backtest(garch(), **given).iloc[:, 0], evaluate(garch(), **given).iloc[:, 0])


def test_a_grid_search_takes_it():
    cv = ExpandingWindowSplitter([1], initial_window=390, step_length=5)
    grid = {"variance": ["constant", "garch"]}
    search = ForecastingGridSearchCV(
        RMINARForecaster(), cv, grid, WeightedIntervalScore(), backend=None
    )
    scores = search.fit(sample(n=400)).cv_results_["mean_test_WeightedIntervalScore"]
    assert scores.nunique() == 2


def test_the_search_picks_it_for_returns_and_skips_it_for_counts():
    panel = pd.DataFrame({"returns": sample(n=3000), "counts": sample(COUNTS, 3000)})
    chosen = AutoRMINARForecaster(combine=False).fit(panel).best_params_["variance"]
    assert chosen["returns"] == "garch" != chosen["counts"]
    tried = AutoRMINARForecaster(combine=False).fit(sample(COUNTS, 300)).cv_results_
    assert "garch" not in tried.to_csv()


def test_a_panel_of_returns_is_not_pooled_for_want_of_it():
    panel = pd.DataFrame(GARCHProcess(0, [0], 2, [0.1], 0.89).simulate(2000, 0, n_paths=10).T)
    batch = garch().fit(panel)._fitted.sample.batch
    learner = AutoRMINARForecaster(combine=False, max_p=2)._search()
    assert learner._better_apart(batch, {"p": 2, "pooling": "global"}, tries_all=True)


@pytest.mark.parametrize(
    "options",
    [{"sp": 7}, {"trend": "damped"}, {"q": 1, "drifting": True}, {"distribution": "empirical"}],
)
@pytest.mark.parametrize("process", [RETURNS, COUNTS])
def test_other_options_keep_paths_and_moments_together(process, options):
    model = garch(**options).fit(sample(process, 800, gaps=0.05))
    assert model.params_["variance_feedback"] > 0.2
    paths = model.sample_paths([1, 6], 20_000)
    assert_allclose(paths.var(axis=0), model.predict_var([1, 6]).iloc[:, 0], rtol=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"pooling": "global"},
        {"errors": "multiplicative"},
        {"distribution": "structural"},
        {"upper": 99},
        {"zero_inflated": True},
    ],
)
def test_what_it_cannot_have_is_refused(options):
    with pytest.raises(ValueError, match="variance='garch'"):
        garch(**options).fit(sample(COUNTS, 100))


def test_other_models_refuse_it():
    panel = pd.DataFrame(COUNTS.simulate(100, 0, n_paths=2).T)
    with pytest.raises(ValueError, match="cannot be pretrained"):
        garch().pretrain(panel.T.stack().to_frame("y"))
    with pytest.raises(ValueError, match="variance"):
        VectorRMINARForecaster(variance="garch").fit(panel)
    with pytest.raises(ValueError, match="variance"):
        RMINARRegressor(variance="garch").fit(panel[[0]], panel[1])


@pytest.mark.parametrize(("feedback", "is_stationary"), [(0.85, True), (0.9, False)])
def test_a_process_is_stationary_if_its_coefficients_sum_to_less_than_one(feedback, is_stationary):
    process = GARCHProcess(0, [0], 5, [0.1], feedback)
    assert bool(process.stationarity()) == is_stationary == np.isfinite(process.variance())
    assert eval(repr(process)).variance() == process.variance()


def test_advice_on_signed_data_can_be_followed():
    y = pd.Series(np.random.default_rng(0).normal(0, 5, 500).round())
    model = RMINARForecaster().fit(y + y.shift(fill_value=0))
    with pytest.raises(ValueError, match="variance='garch'"):
        model.to_process()
    with pytest.raises(ValueError, match="is signed.*test_random_coefficients"):
        model.test_inputs("poisson")
    assert RMINARForecaster(variance="garch").fit(y).to_process().stationarity()
