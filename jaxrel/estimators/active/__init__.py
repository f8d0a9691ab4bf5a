"""Methods that grow a surrogate of the limit state."""
