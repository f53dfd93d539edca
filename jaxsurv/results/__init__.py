"""Labelled, immutable results, with their tables and pictures."""
