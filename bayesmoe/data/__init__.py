"""Reading and writing tables, checking columns, formulas, and public data sets."""
