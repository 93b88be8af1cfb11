"""Distributions made of experts: mixtures, layers, sums and compound totals."""
