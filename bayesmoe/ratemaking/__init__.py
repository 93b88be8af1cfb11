"""From an estimate to a tariff, its explanations, plots and the report."""
