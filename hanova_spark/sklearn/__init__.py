"""HANOVA for pandas and scikit-learn. It runs in this process, and needs no Java."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("hanova_spark.sklearn needs scikit-learn: pip install 'scikit-learn>=1.6'")

from hanova_spark.sklearn.classifier import HanovaClassifier
from hanova_spark.sklearn.encoder import HanovaEncoder
from hanova_spark.sklearn.old_pickles import provide_old_classes
from hanova_spark.sklearn.regressor import HanovaRegressor

__all__ = ["HanovaClassifier", "HanovaEncoder", "HanovaRegressor"]

provide_old_classes()
