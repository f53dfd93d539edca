"""Pure JAX functions for one data set, from which everything else is built."""
