"""Pictures of a fit, on Matplotlib axes that you may pass. Data comes as `fit` takes it."""

from symanntex_keras.plots.document import page
from symanntex_keras.plots.figure import summary
from symanntex_keras.plots.outlook import forecast
from symanntex_keras.plots.phase import phase_portrait
from symanntex_keras.plots.progress import candidates, history, probabilities
from symanntex_keras.plots.series import residuals, simulation
from symanntex_keras.plots.typeset import formulas

__all__ = [
    "candidates",
    "forecast",
    "formulas",
    "history",
    "page",
    "phase_portrait",
    "probabilities",
    "residuals",
    "simulation",
    "summary",
]
