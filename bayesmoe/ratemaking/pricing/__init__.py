"""From forecasts to what a pricing committee reads: tariffs, layers and challenges."""
