"""Regression and curves when some censoring indicators are missing at random."""
