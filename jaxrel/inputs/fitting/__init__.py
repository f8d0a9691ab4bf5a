"""From measured data to inputs: reading tables, and fitting marginals and copulas."""
