"""The SQLite file that keeps every run of a black box."""
