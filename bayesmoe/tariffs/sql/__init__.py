"""A tariff as one SELECT."""
