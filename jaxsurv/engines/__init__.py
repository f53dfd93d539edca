"""The three ways to join an assumption to an estimand: by imputation, in expectation, and under a posterior."""
