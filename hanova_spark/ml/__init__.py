"""pyspark.ml stages."""

from hanova_spark.ml.encoder import HanovaEncoder, HanovaEncoderModel
from hanova_spark.ml.estimator import Hanova
from hanova_spark.ml.model import HanovaModel

__all__ = ["Hanova", "HanovaEncoder", "HanovaEncoderModel", "HanovaModel"]
