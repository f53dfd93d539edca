"""The simulation studies of the four papers. `published.csv` holds their figures, which serve only for comparison."""
