"""What every analysis shares: the cohort, and the protocols of assumptions, estimands and engines."""
