"""The response's distribution, with one file for each family. Start at ``family.py``."""

from hanova_spark.families.binomial import Binomial
from hanova_spark.families.family import Family
from hanova_spark.families.gaussian import Gaussian
from hanova_spark.families.poisson import Poisson
from hanova_spark.families.tweedie import Gamma, Tweedie

FAMILIES: dict[str, Family] = {
    each.name: each for each in (Gaussian(), Binomial(), Poisson(), Gamma(), Tweedie())
}
