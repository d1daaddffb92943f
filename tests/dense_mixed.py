"""The mixed model at a fit's own variances, by dense algebra on the rows."""

import numpy as np

from tests.peer_rows import AB

TERMS = {"a": ["a"], "b": ["b"], "a:b": AB}


class DenseMixed:
    """``everything`` has a row for each margin that will be asked about, seen or not."""

    def __init__(self, summary, rows, everything):
        self.covariates = list(summary.coefficients)
        self.margins = [
            (name, tuple(labels))
            for name, term in TERMS.items()
            for labels in everything[term].drop_duplicates().to_numpy()
        ]
        variances = {each.name: each.variance for each in summary.components}
        ridge = [0] * (1 + len(self.covariates)) + [1 / variances[name] for name, _ in self.margins]
        M = self.design(rows)
        self.covariance = np.linalg.inv(M.T @ M / variances["noise"] + np.diag(ridge))
        self.solution = self.covariance @ M.T @ rows.gaussian / variances["noise"]

    def design(self, rows):
        own = {name: rows[term].to_numpy() for name, term in TERMS.items()}
        indicators = [(own[name] == labels).all(axis=1) for name, labels in self.margins]
        return np.column_stack([np.ones(len(rows)), rows[self.covariates], *indicators])

    def answer(self, combinations):
        """The estimate and the standard error of each combination of the coefficients."""
        variances = np.einsum("ij,jk,ik->i", combinations, self.covariance, combinations)
        return combinations @ self.solution, np.sqrt(variances)
