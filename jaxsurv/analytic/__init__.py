"""The analytic engine: the estimand of the expected completed data, with its errors by differentiation."""
