"""Multiple imputation of censored times, and the analysis of the completed data."""
