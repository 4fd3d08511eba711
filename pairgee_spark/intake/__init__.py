"""From raw tables to the clean cohort."""

from pairgee_spark.intake.build import build_cohort
from pairgee_spark.intake.inputs import Inputs, open_inputs
from pairgee_spark.intake.readers.formats import needs_delta

__all__ = ["Inputs", "build_cohort", "needs_delta", "open_inputs"]
