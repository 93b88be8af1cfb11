"""One self-contained HTML page for a pricing committee."""
