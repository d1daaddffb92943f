"""The paper's four simulations: four factors of 10 levels, with every cell observed."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from hanova_spark.sklearn import HanovaRegressor

FACTORS = 4


@dataclass(frozen=True)
class Setting:
    sds: tuple[float, ...]  # σ_0, σ_1, ...
    noise: float
    instances: int
    weight_ratio: float = 1

    @property
    def title(self) -> str:
        return f"σ_k = {self.sds}, σ = {self.noise}" + ", unbalanced" * (self.weight_ratio > 1)


SETTINGS = (
    Setting((2, 1), 0.5, 200),
    Setting((2, 1), 1, 200),
    Setting((1, 2), 1, 200),
    Setting((2, 1, 0.5), 1, 50, weight_ratio=10),
)


def prior_variances(setting: Setting, levels: int) -> np.ndarray:
    """τ² for each direction of the orthonormal basis; the mean counts among the main effects."""
    order = np.maximum(1, (np.indices([levels] * FACTORS) > 0).sum(axis=0))
    variances = np.square(setting.sds)
    return np.array([variances[k - 1 :].sum() if k else 0 for k in range(FACTORS + 1)])[order]


def bayes_risk(setting: Setting, levels: int = 10) -> float:
    tau2 = prior_variances(setting, levels)
    return float(np.sqrt(np.mean(tau2 * setting.noise**2 / (tau2 + setting.noise**2))))


def methods(setting: Setting) -> dict[str, dict]:
    if setting.weight_ratio > 1:
        least_squares = {f"least squares {k}": {"lambdas": [0] * k} for k in (1, 2, 3)}
        return least_squares | {f"HANOVA {k}": {"max_order": k, "lambda_max": 5} for k in (1, 2, 3)}
    (first, second), noise = np.square(setting.sds), setting.noise**2
    return {
        "least squares 2": {"lambdas": [0, 0]},
        "HANOVA oracle": {"lambdas": [(noise + second) / first, noise / second]},
        "HANOVA auto": {"lambda_max": 5},
    }


def simulate(setting: Setting, instances: int, levels: int = 10, seed: int = 0) -> pd.DataFrame:
    """RMSE against the true means, with a row for each instance and a column for each method."""
    rng, basis = np.random.default_rng(seed), helmert(levels, full=True)
    X = np.indices([levels] * FACTORS).reshape(FACTORS, -1).T
    sds, errors = np.sqrt(prior_variances(setting, levels)), []
    for _ in range(instances):
        truth = np.einsum(
            "ijkl,ia,jb,kc,ld", rng.normal(0, sds), *[basis] * 4, optimize=True
        ).ravel()
        weights = rng.uniform(1, setting.weight_ratio, len(truth))
        weights *= np.mean(1 / weights)  # so that the cells' noise variances average σ²
        y = truth + rng.normal(0, setting.noise / np.sqrt(weights))
        errors.append({})
        for name, options in methods(setting).items():
            # The paper's fits stop at the model's order, with no cell step.
            model = HanovaRegressor(cell_lambda="inf", noise_variance=setting.noise**2, **options)
            errors[-1][name] = np.sqrt(np.mean((model.fit(X, y, weights).predict(X) - truth) ** 2))
    return pd.DataFrame(errors)


def main() -> None:
    import matplotlib.pyplot as plt

    from benchmarks.harness import QUICK, plot_path, record

    logging.getLogger("hanova_spark").setLevel(logging.ERROR)
    figure, panels = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
    for number, (setting, axes) in enumerate(zip(SETTINGS, panels.flat, strict=True), 1):
        errors = simulate(setting, 4 if QUICK else setting.instances, seed=number)
        figures = dict(np.sqrt((errors**2).mean()))
        axes.violinplot(errors, showmedians=True, showextrema=False)
        axes.set_xticks(
            range(1, errors.shape[1] + 1),
            [name.replace(" ", "\n") for name in errors],
            fontsize=8,
        )
        axes.set(title=setting.title, ylabel="RMSE against the true means")
        if setting.weight_ratio == 1:
            figures["Bayes risk"] = bayes_risk(setting)
            axes.axhline(figures["Bayes risk"], color="firebrick", label="Bayes risk")
            axes.legend()
        record(f"simulation-{number}", **figures)
    figure.savefig(plot_path("simulations.png"), dpi=100)


if __name__ == "__main__":
    main()
