"""What outlives a process: studies, saved results and reports."""
