"""The questions that come after pf, answered by the methods and their failure samples."""
