"""Methods built on design points."""
