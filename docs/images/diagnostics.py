"""Draws diagnostics.png from the walkthrough's run: python docs/images/diagnostics.py RESULTS"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import pairgee_spark

result = pairgee_spark.load(sys.argv[1])
figure = Figure(figsize=(10, 6.4), layout="constrained")
plots = (result.plot_at_risk, result.plot_weights, result.plot_calibration, result.plot_balance)
for plot, panel in zip(plots, figure.subfigures(2, 2).ravel(), strict=True):
    plot(panel.subplots())
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
