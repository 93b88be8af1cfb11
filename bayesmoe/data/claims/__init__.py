"""Policies with their claims: keys, periods and matching."""
