"""Reading the files that trials and registries keep."""
