"""Plans, and the report that running one writes."""
