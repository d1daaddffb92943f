"""The mixed model with chains and slopes, as a Gaussian process on the rows, by dense algebra."""

from dataclasses import dataclass
from statistics import median_low

import numpy as np
import pandas as pd
from scipy import linalg, optimize


@dataclass
class Kriging:
    """Components go by the names that a summary gives them, such as a:chain(b) or x:a."""

    rows: pd.DataFrame
    names: list
    factors: list
    covariates: tuple = ()

    @property
    def weights(self):
        return self.rows["w"].to_numpy() if "w" in self.rows else np.ones(len(self.rows))

    def positions(self, values, factor):
        seen = np.unique(self.rows[factor].dropna().to_numpy(float))
        values = values.to_numpy(float)
        steps, out = np.diff(seen), values - np.clip(values, seen[0], seen[-1])
        first, last = (
            np.mean([step for step in some if step <= 5 * median_low(some)])
            for some in (steps[:20], steps[-20:])
        )
        beyond = out / np.where(out < 0, first, last) / len(steps)
        return np.interp(values, seen, np.linspace(0, 1, len(seen))) + beyond

    def standard(self, rows, covariate):
        x = self.rows[covariate]
        centre = np.average(x, weights=self.weights)
        deviation = np.average((x - centre) ** 2, weights=self.weights) ** 0.5
        return (rows[covariate].to_numpy() - centre) / deviation

    def kernel(self, name, left, right):
        product = np.ones((len(left), len(right)))
        for part in self.factors if name == "cell" else name.split(":"):
            if part in self.covariates:
                product *= np.outer(self.standard(left, part), self.standard(right, part))
                continue
            factor = part.removeprefix("chain(").removesuffix(")")
            mine, theirs = (each[factor].fillna(-999).to_numpy() for each in (left, right))
            same = mine[:, None] == theirs
            if factor != part:
                mine, theirs = (self.positions(each[factor], factor) for each in (left, right))
                same = np.where(same, 1, np.nan_to_num(np.exp(-abs(mine[:, None] - theirs) / 0.5)))
            product *= same
        return product

    def covariance(self, variances, left, right):
        pairs = zip(self.names, variances, strict=True)
        return sum(v * self.kernel(name, left, right) for name, v in pairs if name != "noise")

    def design(self, rows):
        return np.column_stack([np.ones(len(rows)), *(rows[x] for x in self.covariates)])

    def deviance_function(self):
        rows = self.rows
        noise = np.diag(1 / self.weights)
        kernels = np.array(
            [noise if x == "noise" else self.kernel(x, rows, rows) for x in self.names]
        )
        data = np.column_stack([self.design(rows), rows["y"]])

        def deviance(variances):
            root = linalg.cholesky(np.tensordot(variances, kernels, 1), lower=True)
            pivots = abs(
                np.linalg.qr(linalg.solve_triangular(root, data, lower=True), "r").diagonal()
            )
            return 2 * np.log([*root.diagonal(), *pivots[:-1]]).sum() + pivots[-1] ** 2

        return deviance

    def excess_deviance(self, variances):
        """Over the least that a search from there finds. One standard error would cost 1."""
        deviance = self.deviance_function()
        bounds = [(1e-6 * (name == "noise"), None) for name in self.names]
        best = optimize.minimize(deviance, variances, bounds=bounds, options={"maxiter": 15})
        return deviance(variances) - best.fun

    def predict(self, variances, new):
        """The best linear unbiased predictions of the rows' means, and their errors' covariance."""
        rows, X = self.rows, self.design(self.rows)
        V = self.covariance(variances, rows, rows)
        V += np.diag(variances[self.names.index("noise")] / self.weights)
        system = np.block([[V, X], [X.T, np.zeros((X.shape[1],) * 2)]])
        right = np.vstack([self.covariance(variances, rows, new), self.design(new).T])
        weights = np.linalg.solve(system, right)
        errors = self.covariance(variances, new, new) - weights.T @ right
        return rows["y"].to_numpy() @ weights[: len(rows)], errors


def kriging_of(model, rows):
    """The model's twin, and its variances."""
    summary = model.summary
    spec = summary.options.spec
    names, variances = zip(
        *((each.name, each.variance) for each in summary.components), strict=True
    )
    return Kriging(rows, list(names), list(spec.factors), spec.covariates), np.array(variances)


def drawn_rows(seed, names, levels, count, varies=True, **variances):
    """Rows of numbered levels, weights and two covariates, with a response from this model."""
    rng = np.random.default_rng(seed)
    factors = list("abcd"[: len(levels)])
    rows = pd.DataFrame(rng.integers(levels, size=(count, len(levels))) ** 2, columns=factors)
    cell = rows.groupby(factors).ngroup().to_numpy()
    for name, centre in [("x", 50), ("z", 0)]:
        rows[name] = centre + 3 * rng.normal(size=count)[np.arange(count) if varies else cell]
    rows["w"] = rng.lognormal(0, 0.4, count)
    kriging = Kriging(rows, names, factors, ("x", "z"))
    prior = kriging.covariance([variances.get(name, 0.7) for name in names], rows, rows)
    root = np.linalg.cholesky(prior + np.diag(0.5 / rows["w"]))
    return rows.assign(y=5 + root @ rng.normal(size=count))
