"""Analyses of one data set, written so that a batch of completed data sets goes the same way."""
