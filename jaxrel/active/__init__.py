"""The refinement loop of the methods that learn a surrogate, and their parts."""
