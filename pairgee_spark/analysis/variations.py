"""Run each of `variations`, as an analysis of its own inside the main run's folder.

They share the main run's work area, so a stage that a change leaves valid is not built again.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

from pairgee_spark.analysis.publish import Published
from pairgee_spark.config import Config
from pairgee_spark.config.loading import varied
from pairgee_spark.errors import PairGeeError
from pairgee_spark.locations import files
from pairgee_spark.records.estimates import Variation
from pairgee_spark.records.result import RunRecord
from pairgee_spark.report.rarity import withheld_coefficients
from pairgee_spark.report.wording import quantity
from pairgee_spark.storage.runs import run_folder
from pairgee_spark.storage.workspace import Workspace

logger = logging.getLogger("pairgee_spark")


def run_variations(
    config: Config, workspace: Workspace, analyse: Callable[[Config, Workspace], Published]
) -> list[Variation]:
    """Store each variation, and give what the main run's report shows of it."""
    found = []
    for number, name in enumerate(config.variations, 1):
        logger.info("variation %d of %d: %s", number, len(config.variations), name)
        folder = f"variations/{number}"
        path = files.join(run_folder(workspace.root, workspace.run_id), folder)
        output = replace(config.output, path=path, format="parquet", schema=None)
        own = replace(varied(config, name), output=output)
        try:
            record = analyse(own, workspace.nested(output)).record
        except PairGeeError as error:
            raise type(error)(*(f"variations.{name}: {p}" for p in error.problems)) from None
        found.append(_digest(name, folder, record))
    return found


def _digest(name: str, folder: str, record: RunRecord) -> Variation:
    return Variation(
        name=name,
        run_id=record.run_id,
        folder=folder,
        outcome=quantity(record.config),
        formula=record.config.model.formula,
        unit=record.config.windows.unit,
        link=record.config.model.link,
        estimator=record.leading,
        converged=record.fits[record.leading].converged,
        coefficients=record.coefficients,
        withheld=[record.coefficients[i].term for i in sorted(withheld_coefficients(record))],
        warnings=list(dict.fromkeys(warning.code for warning in record.warnings)),
    )
