"""The Scordelis-Lo roof with 93 random variables; see docs/benchmarks/shell-roof.md."""
