"""Slow, plain answers that share no code with the package."""

from itertools import combinations, product

import numpy as np
from scipy import optimize, stats
from statsmodels.discrete.discrete_model import MNLogit


def quantile(y, masses, level):
    order = np.argsort(y, kind="stable")
    cdf = np.cumsum(masses[order]) / masses.sum()
    return y[order][np.argmax(cdf >= level - 1e-10)]


class Refit:
    """The model through statsmodels' multinomial logit, on a standardised basis."""

    def __init__(self, y, time, columns):
        self.y, self.time = np.asarray(y), np.asarray(time)
        centred = columns - columns.mean(axis=0)
        white = np.linalg.qr(centred)[0] * np.sqrt(len(y))
        self.q = np.column_stack([np.ones(len(y)), white])
        fit = MNLogit(self.time, self.q).fit(disp=0, tol=1e-12, maxiter=200)
        assert fit.mle_retvals["converged"]
        self.beta, self.shares = np.asarray(fit.params), np.asarray(fit.predict())
        self.masses = self.shares / self.shares.sum(axis=0)

    def quantile(self, level, occasion):
        return quantile(self.y, self.masses[:, occasion], level)

    def signed_root(self, level, pair, steps=8):
        """Solve the multiplier equations with MINPACK, moving the targets in steps."""
        y, q, pair = self.y, self.q, list(pair)
        pooled = y[np.isin(self.time, pair)]
        if level == "mean":
            h = (y - pooled.mean()) / pooled.std()
        else:
            h = (y <= quantile(pooled, np.ones(len(pooled)), level)) - level
        fitted = h @ self.masses[:, pair]
        own = self.time[:, None] == np.arange(self.shares.shape[1])

        def parts(x, targets):
            eta = np.column_stack([0 * y, q @ x[:-2].reshape(self.beta.shape)])
            shares = np.exp(eta - eta.max(axis=1, keepdims=True))
            shares /= shares.sum(axis=1, keepdims=True)
            factor = np.ones_like(shares)
            factor[:, pair] += x[-2:] * (h[:, None] - targets)
            return shares, factor, (shares * factor).sum(axis=1, keepdims=True)

        def equations(x, targets):
            shares, factor, total = parts(x, targets)
            scores = q.T @ (own - shares * factor / total)[:, 1:]
            means = (shares[:, pair] / total * (h[:, None] - targets)).sum(axis=0)
            return np.r_[scores.ravel(), means]

        x = np.r_[self.beta.ravel(), 0, 0]
        for left in np.linspace(1, 0, steps + 1)[1:]:
            x = optimize.root(equations, x, (left * fitted,), tol=1e-12).x
        assert np.abs(equations(x, 0)).max() < 1e-7
        shares, _, total = parts(x, 0)
        ratio = np.log(self.shares[own]).sum() - np.log((shares / total)[own]).sum()
        rise = np.diff(fitted)[0] * (1 if level == "mean" else -1)
        return np.sign(rise) * np.sqrt(2 * max(ratio, 0))


def arrangements(data, pair, unmatched=True, strata=None):
    """Yield the time column under every arrangement."""
    before, after = (set(data.cluster[data.time == k]) for k in pair)
    home = dict(
        zip(data.cluster, data[strata] if strata else 0 * data.time, strict=True)
    )
    matched, deals = sorted(before & after), []
    for stratum in sorted(set(home.values())) if unmatched else []:
        deck = sorted(c for c in before ^ after if home[c] == stratum)
        entering = set(deck) & after
        deals.append([set(c) ^ entering for c in combinations(deck, len(entering))])
    for flips in product([False, True], repeat=len(matched)):
        for dealt in product(*deals):
            swapped = set(np.compress(flips, matched)).union(*dealt)
            moved = data.cluster.isin(swapped) & data.time.isin(pair)
            yield np.where(moved, sum(pair) - data.time, data.time)


def composite(data, time, pair):
    means = data.y.groupby([data.cluster, time]).mean().unstack()[list(pair)]
    first, second = means[pair[0]], means[pair[1]]
    matched = (second - first).dropna()
    leaving, entering = first[second.isna()].dropna(), second[first.isna()].dropna()
    parts = []
    if len(matched):
        parts.append((matched.mean(), (matched**2).sum() / len(matched) ** 2))
    if len(leaving) and len(entering):
        spread = np.nanvar(means.to_numpy(), ddof=1)
        variance = spread * (1 / len(leaving) + 1 / len(entering))
        parts.append((entering.mean() - leaving.mean(), variance))
    return sum(d / v for d, v in parts) / np.sqrt(sum(1 / v for _, v in parts))


def all_statistics(data, time, pair, level, columns):
    """Return every built-in statistic, by its definition."""
    y = data.y.to_numpy()
    before, after = (y[time == k] for k in pair)
    refit = Refit(y, time, columns)

    def pairs(time):
        return np.sum(time == pair[0]) * np.sum(time == pair[1])

    empirical = [np.quantile(x, level, method="inverted_cdf") for x in (before, after)]
    return {
        "t": stats.ttest_ind(after, before).statistic,
        "wilcoxon": stats.mannwhitneyu(after, before).statistic
        * pairs(data.time)
        / pairs(time),
        "mean": after.mean() - before.mean(),
        "composite": composite(data, time, pair),
        "em": empirical[1] - empirical[0],
        "el": refit.quantile(level, pair[1]) - refit.quantile(level, pair[0]),
        "elr": refit.signed_root(level, pair),
        "elr_mean": refit.signed_root("mean", pair),
    }
