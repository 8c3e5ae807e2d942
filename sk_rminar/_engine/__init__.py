"""From a panel to its forecasts: learners, fitted panels, predictive laws and inference."""
