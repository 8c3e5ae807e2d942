"""RMINAR, INAR, INGARCH and MthINGARCH: models of one step, which are run forward to forecast."""
