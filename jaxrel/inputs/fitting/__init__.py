"""From measured data to inputs: fitting marginals and copulas."""
