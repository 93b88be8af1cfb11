"""Measures, premiums, portfolios and dependence, each written once over an array of draws."""
