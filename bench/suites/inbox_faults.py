"""The inbox."""

SUITES = {}
