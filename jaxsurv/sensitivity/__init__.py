"""How a conclusion depends on the assumption about censoring."""
