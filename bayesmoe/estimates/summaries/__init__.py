"""An estimate's parameters in the data's own units: as text, tables and ArviZ's groups."""
