"""Estimators on data."""
