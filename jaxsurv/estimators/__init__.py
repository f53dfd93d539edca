"""The analyses that impute nothing: the standard ones, those that weight, and those that presmooth."""
