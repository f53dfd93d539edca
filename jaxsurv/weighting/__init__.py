"""Survival curves that correct for dependent censoring by weighting those who remain."""
