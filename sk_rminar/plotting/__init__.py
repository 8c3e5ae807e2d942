"""Figures. Each function takes ``ax`` and returns the axes that it drew on."""

from sk_rminar.plotting._components import plot_components
from sk_rminar.plotting._explanation import plot_explanation
from sk_rminar.plotting._fit import (
    plot_diagnostics,
    plot_fit,
    plot_pit,
    plot_residual_acf,
    plot_residuals,
    plot_volatility,
)
from sk_rminar.plotting._forecast import plot_comparison, plot_forecast
from sk_rminar.plotting._grid import plot_panel
from sk_rminar.plotting._interventions import plot_alarms, plot_effect, plot_interventions
from sk_rminar.plotting._network import plot_contributions
from sk_rminar.plotting._series import plot_acf, plot_pacf, plot_series, plot_tail

__all__ = [
    "plot_acf",
    "plot_alarms",
    "plot_comparison",
    "plot_components",
    "plot_contributions",
    "plot_diagnostics",
    "plot_effect",
    "plot_explanation",
    "plot_fit",
    "plot_forecast",
    "plot_interventions",
    "plot_pacf",
    "plot_panel",
    "plot_pit",
    "plot_residual_acf",
    "plot_residuals",
    "plot_series",
    "plot_tail",
    "plot_volatility",
]
