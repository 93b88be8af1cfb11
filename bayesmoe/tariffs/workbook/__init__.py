"""A tariff as a workbook: a calculator of live formulas, and a sheet for each table.

People sort, filter and annotate it. So the formulas and the reader both find everything on the
visible sheets, by the headings and labels in `plan`. The hidden sheet `Structure` holds the rest.
"""
